# shellcheck shell=bash
# Source this to get a private PostgreSQL server on loopback, and PgBouncer in transaction mode in
# front of it, both installed through apt if need be. It exports their URLs as FTGUARD_TEST_POSTGRES
# and FTGUARD_TEST_PGBOUNCER, and defines stop_postgres, which stops both and deletes the data.
#
#   source .ci/postgres.sh && trap stop_postgres EXIT

_pg_find() {
    local initdb
    initdb=$(printf '%s\n' /usr/lib/postgresql/*/bin/initdb | sort -V | tail -n 1)
    [ -x "$initdb" ] || initdb=$(command -v initdb) || return 1
    _pg_bin=$(dirname "$initdb")
    _pg_bouncer=$(PATH="$PATH:/usr/sbin" command -v pgbouncer)
}

_pg_install() {
    local sudo=""
    [ "$(id -u)" = 0 ] || sudo=sudo
    $sudo apt-get update -qq &&
        $sudo env DEBIAN_FRONTEND=noninteractive \
            apt-get install -y -qq --no-install-recommends postgresql pgbouncer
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
    if [ -s "$_pg_folder/pgbouncer.pid" ]; then kill "$(cat "$_pg_folder/pgbouncer.pid")" || true; fi
    halt_postgres || true
    rm -rf "$_pg_folder"
    unset _pg_folder FTGUARD_TEST_POSTGRES FTGUARD_TEST_PGBOUNCER
}

# Sessions are handed out in turn, so that nothing can count on getting the same one again.
_pg_start_bouncer() {
    local port
    echo "\"ftguard\" \"$1\"" >"$_pg_folder/users.txt"
    chmod a+r "$_pg_folder/users.txt"
    for _ in 1 2 3 4 5; do
        port=$((20000 + RANDOM % 12000))
        printf '%s\n' "[databases]" "* = host=127.0.0.1 port=$_pg_port" "[pgbouncer]" \
            "listen_addr = 127.0.0.1" "listen_port = $port" "unix_socket_dir =" \
            "auth_type = md5" "auth_file = users.txt" "admin_users = ftguard" \
            "pool_mode = transaction" "server_round_robin = 1" "server_login_retry = 0.2" \
            "pidfile = pgbouncer.pid" "logfile = pgbouncer.log" >"$_pg_folder/pgbouncer.ini"
        chmod a+r "$_pg_folder/pgbouncer.ini"
        rm -f "$_pg_folder/pgbouncer.log"
        _pg_run "$_pg_bouncer" -d pgbouncer.ini || continue
        for _ in $(seq 600); do
            if grep -qs "process up" "$_pg_folder/pgbouncer.log"; then
                export FTGUARD_TEST_PGBOUNCER="postgresql://ftguard:$1@127.0.0.1:$port/postgres"
                return 0
            fi
            if grep -qs FATAL "$_pg_folder/pgbouncer.log"; then break; fi
            sleep 0.05
        done
    done
    return 1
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
                _pg_start_bouncer "$password" && return 0
                break
            fi
        done
    fi
    cat "$_pg_folder"/*.log >&2
    stop_postgres
    return 1
}

start_postgres
