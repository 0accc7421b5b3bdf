"""boto3, for tests in another environment: s3_call.py ENDPOINT VERSION CALLS, in JSON."""

import json
import sys

import boto3
from botocore.config import Config
from botocore.exceptions import ClientError

endpoint, version, calls = sys.argv[1:]
client = boto3.client(
    "s3",
    endpoint_url=endpoint,
    aws_access_key_id="alice",
    aws_secret_access_key="password",
    region_name="us-east-1",
    config=Config(signature_version=version, s3={"addressing_style": "path"}, proxies={}),
)


def call(name, arguments):
    try:
        result = getattr(client, name)(**arguments)
    except ClientError as error:
        result = error.response
    if not isinstance(result, dict):
        return result
    body = result["Body"].read().decode() if "Body" in result else ""
    said = result["ResponseMetadata"]
    return {"status": said["HTTPStatusCode"], "body": body, **said["HTTPHeaders"]}


print(json.dumps([call(*each) for each in json.loads(calls)]))
