#!/usr/bin/env bash
# Run the tests marked `sge` against a real one-node Grid Engine. Needs root, ip, and Debian's
# gridengine-master, gridengine-exec and gridengine-client. The cluster has no authentication, so it
# lives in a network namespace that nothing else can reach, under the host name localhost.
set -euo pipefail
[ "${1:-}" = --inside ] || exec unshare --net --uts "$0" --inside "$@"
shift

ip link set lo up
ip addr add 127.0.0.2/8 dev lo
hostname localhost
dir=$(mktemp -d)
share=/usr/share/gridengine
export SGE_ROOT=$dir SGE_CELL=default SGE_ND=1  # the last keeps the daemons in the foreground
mkdir -p "$dir"/{default/common,spooldb,qmaster,execd}
ln -s /var/lib/gridengine/{bin,lib,util,utilbin} "$dir"
echo localhost >"$dir/default/common/act_qmaster"
sed "s|/var/spool/gridengine|$dir|; s/sgeadmin/none/" $share/default-bootstrap \
    >"$dir/default/common/bootstrap"
sed -E "s|/var/spool/gridengine|$dir|; s/^(min_[ug]id) .*/\1 0/; s|^mailer .*|mailer /bin/true|" \
    $share/default-configuration >"$dir/configuration"
/usr/lib/gridengine/spoolinit berkeleydb libspoolb "$dir/spooldb" init
/usr/lib/gridengine/spooldefaults configuration "$dir/configuration"
/usr/lib/gridengine/spooldefaults complexes $share/util/resources/centry
/usr/lib/gridengine/spooldefaults usersets $share/util/resources/usersets
/usr/lib/gridengine/spooldefaults managers root

/usr/lib/gridengine/sge_qmaster >"$dir/master.log" 2>&1 &
daemons=($!)
trap 'qdel -u root >/dev/null || true; kill "${daemons[@]}"; wait; rm -rf "$dir"' EXIT
for _ in $(seq 30); do qconf -sh >/dev/null 2>&1 && break || sleep 1; done
qconf -as localhost || { cat "$dir/master.log" "$dir/qmaster/messages" >&2; exit 1; }

# qconf hands a template to the editor, and takes the file only if its time has changed.
configure() {
    printf '#!/bin/sh\nsleep 1\nsed -i -E "%s" "$1"\n' "$1" >"$dir/editor"
    chmod +x "$dir/editor"
    EDITOR=$dir/editor qconf "${@:2}"
}
configure 's/^(slots) .*/\1 8/' -ap smp
configure 's/^(schedule_interval) .*/\1 0:0:2/' -msconf
configure 's/^(hostlist) .*/\1 localhost/; s/^(slots) .*/\1 4/; s/^(pe_list) .*/\1 smp/
    s/^(load_thresholds) .*/\1 NONE/' -aq all.q

/usr/lib/gridengine/sge_execd >"$dir/node.log" 2>&1 &
daemons+=($!)
for _ in $(seq 60); do
    [ -z "$(qstat -f -qs u)" ] && { pytest -m sge tests/test_grid_engine.py "$@"; exit; }
    sleep 1
done
cat "$dir"/*.log >&2
exit 1
