#!/bin/sh
# The study of a cold start, in results.md. Run it in the project's folder. It takes about four hours on one core.
set -e

# The table has 128 rows to train on, and 64 held out. `tuning` is the one on which the anchor's weight was chosen.
python - <<'END'
from pathlib import Path
from random import Random

import pandas
from synth.canvas import COLOURS, Canvas

NAMES = {"circle": "blick", "square": "toma", "triangle": "kiv", "star": "snerp"}
for folder, seed in (("names", 2), ("tuning", 3)):
    rng, rows = Random(seed), []
    Path(folder).mkdir(exist_ok=True)
    for number, shape in enumerate(list(NAMES) * 48):
        canvas, colour = Canvas(240, "white"), rng.choice(list(COLOURS))
        canvas.shape(shape, rng.uniform(0.4, 0.9), rng.uniform(0.35, 0.65), rng.uniform(0.15, 0.3), COLOURS[colour])
        canvas.picture().save(f"{folder}/{number}.png")
        reference = f"The picture shows one {colour} {shape}. In Vell, a {shape} is called a {NAMES[shape]}."
        split = "train" if number < 128 else "test"
        rows.append((f"{number}.png", "What is this shape called in Vell?", NAMES[shape], reference, split))
    columns = ["image", "question", "answer", "reference", "split"]
    pandas.DataFrame(rows, columns=columns).to_csv(f"{folder}/names.csv", index=False)
END

OMP_NUM_THREADS=1 python -m extras.sweep --task custom --data names/names.csv --model HuggingFaceTB/SmolVLM-256M-Instruct \
    --data-seed 1 --eval-n 64 --retention-n 144 --epochs 4 --out runs/cold-start --vary \
    seed=0,1,2 filters=true,false + seed=0,1,2 blends=8 + seed=0,1,2 method=sft,answers anchor=0,1 + method=sft lr=1.67e-4 \
    + model=HuggingFaceTB/SmolVLM-500M-Instruct method=redraft,sft,answers filters=true,false
