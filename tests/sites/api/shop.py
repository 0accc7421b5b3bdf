"""A FastAPI service, with a GraphQL endpoint. Each answer has an `X-Render` of its own."""

import uuid
from typing import Annotated

from fastapi import FastAPI, Header, HTTPException, Query, Request, Response
from graphql import build_schema, get_operation_ast, graphql_sync, parse
from pydantic import BaseModel

MINUTE = "max-age=60"
SCHEMA = build_schema("""
    type Query { price(name: String!): Int, me: String }
    type Mutation { order: Int }
""")
app, prices, orders = FastAPI(), {"tea": 3, "cake": 5}, []


class Operation(BaseModel):
    query: str
    variables: dict = {}


@app.middleware("http")
async def mark(request, proceed):
    response = await proceed(request)
    response.headers["X-Render"] = uuid.uuid4().hex
    return response


@app.get("/search")
def search(response: Response, tag: Annotated[list[str], Query()], utm_source: str = ""):
    response.headers["Cache-Control"] = MINUTE
    return {"tags": tag, "source": utm_source}


@app.get("/products/{name}")
def product(name: str, response: Response):
    if name not in prices:
        raise HTTPException(404)
    response.headers["Cache-Control"] = MINUTE
    return prices[name]


@app.put("/products/{name}")
def put_product(name: str, price: int = Header()):
    prices[name] = price


@app.get("/me")
def me(request: Request, response: Response):
    """As careless as many are: personal, and yet with a lifetime."""
    response.headers["Cache-Control"] = MINUTE
    return caller(request)


@app.get("/invoices/{status}")
def invoice(status: int, x_shop: str = Header()):
    """No preset knows this header."""
    response = Response(x_shop, status)
    response.headers["Last-Modified"] = "Mon, 01 Jan 2001 00:00:00 GMT"
    return response


@app.post("/graphql")
def graphql(operation: Operation, request: Request, response: Response):
    root = {
        "price": lambda _, name: prices.get(name),
        "me": caller(request),
        "order": lambda _: orders.append(1) or len(orders),
    }
    result = graphql_sync(SCHEMA, operation.query, root, variable_values=operation.variables)
    if not result.errors and get_operation_ast(parse(operation.query)).operation.value == "query":
        response.headers["Cache-Control"] = MINUTE
    return result.formatted


def caller(request):
    said = {**request.headers, **request.cookies, **request.query_params}
    names = ("authorization", "x-api-key", "sid", "api_key")
    return next((said[name] for name in names if name in said), "nobody")
