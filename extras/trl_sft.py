"""Fine-tune all of a model's weights on exported targets, as the paper does, on as many GPUs as accelerate has.

    accelerate launch extras/trl_sft.py --model Qwen/Qwen2.5-VL-3B-Instruct --targets TARGETS --output_dir OUT

It makes two passes, as the paper's ReDraft does; its SFT makes one, which is --num_train_epochs 1.
Any other flag of TRL's SFTConfig may follow. The paper's batch is 32: per device, times devices, times accumulation.
"""

from dataclasses import dataclass

from datasets import load_dataset
from trl import SFTConfig, SFTTrainer, TrlParser


@dataclass
class Inputs:
    model: str
    targets: str


if __name__ == "__main__":
    parser = TrlParser((Inputs, SFTConfig))
    parser.set_defaults(learning_rate=1e-5, num_train_epochs=2, report_to="none")
    inputs, config = parser.parse_args_and_config()
    config.max_length = None  # truncation would cut image tokens

    # The products are in bfloat16, and the weights in float32: in 16 bits, a step of 1e-5 rounds to nothing.
    config.model_init_kwargs = {"dtype": "float32"} | (config.model_init_kwargs or {})
    trainer = SFTTrainer(inputs.model, config, train_dataset=load_dataset(inputs.targets, split="train"))
    trainer.train()
    trainer.save_model()
