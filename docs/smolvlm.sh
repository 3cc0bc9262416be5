#!/bin/sh
# The study of counting, in results.md. Run it in the project's folder. It takes about an hour on one core.
set -e
OMP_NUM_THREADS=1 python -m extras.sweep --task counting --model HuggingFaceTB/SmolVLM-256M-Instruct \
    --data-seed 1 --eval-n 64 --out runs/counting --vary seed=0,1,2 method=redraft,sft,answers blends=1,8

# The figure, from the published table. This needs pandas.
python - <<'END'
import pandas
from analysis.tradeoff import arrows

table = pandas.read_csv("docs/smolvlm.csv")
rows = table.astype(object).where(table.notna(), None).to_dict("records")
with open("smolvlm.png", "wb") as file:
    file.write(arrows(rows, ["task_kl", "open_kl"]))
END
