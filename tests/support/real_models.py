"""Small configs of real packages' models, each with an example."""

import torch
from torch import nn


class UNet(nn.Module):
    def __init__(self, width=4):
        super().__init__()

        def block(n_in, n_out):
            return nn.Sequential(
                nn.Conv2d(n_in, n_out, 3, padding=1), nn.GroupNorm(2, n_out), nn.ReLU()
            )

        self.downs = nn.ModuleList([block(3, width), block(width, 2 * width)])
        self.middle = block(2 * width, 4 * width)
        self.ups = nn.ModuleList(nn.ConvTranspose2d(2 * n, n, 2, 2) for n in (2 * width, width))
        self.merges = nn.ModuleList(block(2 * n, n) for n in (2 * width, width))
        self.head = nn.Conv2d(width, 2, 1)

    def forward(self, x):
        skips = []
        for down in self.downs:
            skips.append(down(x))
            x = nn.functional.max_pool2d(skips[-1], 2)
        x = self.middle(x)
        for up, merge in zip(self.ups, self.merges, strict=True):
            x = merge(torch.cat([up(x), skips.pop()], 1))
        return self.head(x)


def gpt2(width=16, **options):
    import transformers

    sizes = {"n_embd": width, "n_layer": 2, "n_head": 2, "n_positions": 64, "vocab_size": 50}
    config = transformers.GPT2Config(**sizes, bos_token_id=0, eos_token_id=0, **options)
    return transformers.GPT2LMHeadModel(config)


def mixtral(width=16, **options):
    import transformers

    config = transformers.MixtralConfig(
        vocab_size=50,
        hidden_size=width,
        intermediate_size=2 * width,
        num_hidden_layers=2,
        num_attention_heads=2,
        num_key_value_heads=1,
        num_local_experts=4,
        **options,
    )
    return transformers.MixtralForCausalLM(config)


def t5(width=16):
    import transformers

    sizes = {
        "d_model": width,
        "d_kv": width // 2,
        "d_ff": 4 * width,
        "num_layers": 2,
        "num_heads": 2,
    }
    config = transformers.T5Config(vocab_size=50, decoder_start_token_id=0, **sizes)
    return transformers.T5ForConditionalGeneration(config)


def lora(width=16):
    import peft

    config = peft.LoraConfig(
        r=4, fan_in_fan_out=True, init_lora_weights=False, task_type="CAUSAL_LM"
    )
    return peft.get_peft_model(gpt2(width), config)


def swin(width=8, block="SwinTransformerBlock"):
    from torchvision.models import SwinTransformer, swin_transformer

    block = getattr(swin_transformer, block)
    options = {"num_classes": 5, "block": block, "stochastic_depth_prob": 0}
    return SwinTransformer([4, 4], width, [2, 2], [2, 2], [4, 4], **options)


def nfnet(width=16):
    from timm.models import nfnet

    config = nfnet._nfnet_cfg(
        (1,) * 4, (width, width, 2 * width, 2 * width), group_size=8, feat_mult=1
    )
    config.stem_chs = width
    model = nfnet.NormFreeNet(config, num_classes=5)
    for name, parameter in model.named_parameters():
        if name.endswith("gain"):  # some start at 0, which would hide their branch
            nn.init.ones_(parameter)
    return model


def text(batch=2, length=8):
    tokens = torch.randint(50, (batch, length))
    return {"input_ids": tokens, "labels": tokens}


def images(batch=2, side=32):
    return {"x": torch.randn(batch, 3, side, side)}


def loss_of(model, example):
    output = model(**example)
    return output.square().mean() if isinstance(output, torch.Tensor) else output.loss
