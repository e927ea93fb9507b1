# shellcheck shell=bash
# Source this to get a private PostgreSQL server on loopback, installed through apt if need be.
# It exports FTGUARD_TEST_POSTGRES, and defines stop_postgres, which also deletes the data.
#
#   source .ci/postgres.sh && trap stop_postgres EXIT

_pg_find() {
    local initdb
    initdb=$(printf '%s\n' /usr/lib/postgresql/*/bin/initdb | sort -V | tail -n 1)
    [ -x "$initdb" ] || initdb=$(command -v initdb) || return 1
    _pg_bin=$(dirname "$initdb")
}

_pg_install() {
    local sudo=""
    [ "$(id -u)" = 0 ] || sudo=sudo
    $sudo apt-get update -qq &&
        $sudo env DEBIAN_FRONTEND=noninteractive \
            apt-get install -y -qq --no-install-recommends postgresql
}

# The server refuses to run as root.
_pg_run() (
    cd "$_pg_folder" || exit
    if [ "$(id -u)" = 0 ]; then set -- runuser -u nobody -- "$@"; fi
    "$@" </dev/null >>"$_pg_folder/commands.log" 2>&1
)

# Crash the server, keeping its data.
halt_postgres() { _pg_run "$_pg_bin/pg_ctl" -D data -m immediate -w stop; }

# Without fsync: tests kill processes but never cut the power, and a busy disk would stall them.
resume_postgres() {
    _pg_run "$_pg_bin/pg_ctl" -D data -l server.log -w start \
        -o "-h 127.0.0.1 -p $_pg_port -k '' -F -c shared_buffers=16MB -c max_connections=200"
}

stop_postgres() {
    [ -n "${_pg_folder:-}" ] || return 0
    halt_postgres || true
    rm -rf "$_pg_folder"
    unset _pg_folder FTGUARD_TEST_POSTGRES
}

start_postgres() {
    local password
    _pg_find || { _pg_install >&2 && _pg_find; } || return 1
    _pg_folder=$(mktemp -d /tmp/ftguard-postgres.XXXXXX) || return 1
    password=$(od -An -N12 -tx1 /dev/urandom | tr -d ' \n')
    echo "$password" >"$_pg_folder/password"
    if [ "$(id -u)" = 0 ]; then chown -R nobody "$_pg_folder"; fi
    if _pg_run "$_pg_bin/initdb" -D data -U ftguard --auth=md5 --pwfile=password \
        --encoding=UTF8 --locale=C --no-sync; then
        for _ in 1 2 3 4 5; do # a port may be taken
            _pg_port=$((20000 + RANDOM % 12000))
            if resume_postgres; then
                export FTGUARD_TEST_POSTGRES="postgresql://ftguard:$password@127.0.0.1:$_pg_port/postgres"
                return 0
            fi
        done
    fi
    cat "$_pg_folder"/*.log >&2
    stop_postgres
    return 1
}

start_postgres
