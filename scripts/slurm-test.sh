#!/usr/bin/env bash
# Run the tests marked `slurm` against a real one-node Slurm. Needs root, slurmctld, slurmd and ip.
# The cluster has no authentication, so it lives in a network namespace that nothing else can reach.
set -euo pipefail
[ "${1:-}" = --inside ] || exec unshare -n "$0" --inside "$@"
shift

ip link set lo up
ip addr add 127.0.0.2/8 dev lo  # without a second address Slurm cannot resolve its own host
dir=$(mktemp -d)
host=$(hostname -s)
mkdir "$dir/state" "$dir/spool"
export SLURM_CONF=$dir/slurm.conf
printf '%s\n' ClusterName=test "SlurmctldHost=$host(127.0.0.1)" SlurmUser=root SlurmdUser=root \
    AuthType=auth/none CredType=cred/none CommunicationParameters=NoInAddrAny,NoCtldInAddrAny \
    "StateSaveLocation=$dir/state" "SlurmdSpoolDir=$dir/spool" \
    "SlurmctldPidFile=$dir/ctld.pid" "SlurmdPidFile=$dir/d.pid" \
    ProctrackType=proctrack/linuxproc TaskPlugin=task/none MpiDefault=none \
    SelectType=select/cons_tres SelectTypeParameters=CR_CPU SlurmdParameters=config_overrides \
    ReturnToService=2 "NodeName=$host NodeAddr=127.0.0.1 CPUs=4 RealMemory=16000" \
    "PartitionName=debug Nodes=ALL Default=YES State=UP" >"$SLURM_CONF"

slurmctld -D >"$dir/ctld.log" 2>&1 &
controller=$!
slurmd -D >"$dir/d.log" 2>&1 &
node=$!
trap 'scancel --me || true; kill "$node" "$controller"; wait; rm -rf "$dir"' EXIT

for _ in $(seq 60); do
    [ "$(sinfo -h -o %t 2>/dev/null)" = idle ] && { pytest -m slurm tests/test_slurm.py tests/manual "$@"; exit; }
    sleep 1
done
cat "$dir"/*.log >&2
exit 1
