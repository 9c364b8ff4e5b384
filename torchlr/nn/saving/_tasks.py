"""What a Transformers model is for, in PEFT's terms."""

from torch import nn

from .._transformers import is_pretrained

# By the ending of the class's name.
_TASKS = {
    "ForCausalLM": "CAUSAL_LM",
    "LMHeadModel": "CAUSAL_LM",
    "ForSequenceClassification": "SEQ_CLS",
    "ForTokenClassification": "TOKEN_CLS",
    "ForQuestionAnswering": "QUESTION_ANS",
}
TASK_TYPES = (*sorted(set(_TASKS.values())), "SEQ_2_SEQ_LM", "FEATURE_EXTRACTION")


def task_of(model: nn.Module) -> str | None:
    if not is_pretrained(model):
        return None
    names = [kind.__name__ for kind in type(model).__mro__]
    if names[0].endswith("ForConditionalGeneration") and getattr(model, "main_input_name", "") == "input_ids":
        return "SEQ_2_SEQ_LM" if getattr(model.config, "is_encoder_decoder", False) else None
    return next((task for name in names for ending, task in _TASKS.items() if name.endswith(ending)), None)
