#!/usr/bin/env bash
# Installs one application for `make sites`: install.sh NAME FOLDER PYTHON
set -eu
here=$(dirname "$0") name=$1 folder=$2 python=$3

debian() {
  dpkg-query --show --showformat='${db:Status-Status}\n' "$@" 2>&1 | grep -qvx installed || return 0
  echo "Installing Debian's $*"
  local sudo=
  [ "$(id -u)" = 0 ] || sudo=sudo
  $sudo apt-get update -qq
  $sudo env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "$@" >/dev/null
}

type chromium >/dev/null 2>&1 || debian chromium fonts-dejavu-core
case $name in
  # Without nginx, php and php-cgi, the package would bring Apache.
  wordpress) debian nginx php php-cgi php-cli php-mysql mariadb-server-core wordpress wordpress-theme-twentytwentyone ;;
  symfony) debian php-cli php-symfony-framework-bundle ;;
  mediawiki) debian nginx php php-cgi php-cli php-sqlite3 php-intl php-curl mediawiki ;;
  dokuwiki) debian nginx php php-cgi php-cli dokuwiki ;;
  s3)
    "$0" api "$(dirname "$folder")/api" "$python"
    if ! type micromamba >/dev/null 2>&1; then
      echo "Without micromamba there is no S3 store, and its tests skip"
    elif [ ! -x "$folder/bin/weed" ]; then
      micromamba create --quiet --yes --prefix "$folder" --channel conda-forge seaweedfs=4.18 >/dev/null
    fi
    ;;
  wagtail | api)
    [ -x "$folder/bin/pip" ] || "$python" -m venv "$folder"
    "$folder/bin/pip" --quiet --disable-pip-version-check install -r "$here/$name/requirements.txt"
    ;;
  nextjs)
    mkdir -p "$folder"
    cp "$here/nextjs/package.json" "$folder"
    npm install --prefix "$folder" --silent --no-audit --no-fund --no-update-notifier
    ;;
  *) echo "$name is no site: choose from wordpress, wagtail, nextjs, symfony, mediawiki, dokuwiki, api and s3" >&2; exit 2 ;;
esac
