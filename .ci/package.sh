#!/usr/bin/env bash
# Usage: package.sh PYTHON SCRATCH. Builds the sdist and, from it, the wheel. Then, with no extras and
# away from the checkout, installs from the wheel and from a git URL, and uses each as a new user would.
set -euo pipefail
python=$(realpath -s "$1") scratch=$2 checkout=$PWD

"$python" -m build --outdir "$scratch/dist" . >"$scratch/build.log" 2>&1 || { cat "$scratch/build.log"; exit 1; }
"$python" -m venv --without-pip "$scratch/bare"
mkdir "$scratch/user" && cd "$scratch/user"
cat >job.py <<'PYTHON'
import ftguard

def total(xs):
    result = 0
    for x in xs:
        result += x
    return result

guarded = ftguard.recovery_block([total], accept=lambda result, old: result == sum(old.xs))(total)
PYTHON

pip() { "$python" -m pip --python "$scratch/bare/bin/python" -q "$@"; }
for source in "$scratch"/dist/*.whl "git+file://$checkout"; do
    pip install "$source"
    "$scratch/bare/bin/ftguard" campaign job.py:guarded '[1, 2, 3]' --baseline job.py:total \
        --trials 300 --processor intelsat-vi | grep -i intelsat
    pip uninstall -y ftguard
done
