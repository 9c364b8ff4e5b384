"""`torchlr evaluate`."""

from argparse import ArgumentParser, Namespace

from ._arguments import add_quiet, add_reading, positive

SUMMARY = "judge a model on entries that it has not seen, beside a trivial baseline"
EXAMPLES = """
torchlr evaluate model.safetensors held_out.csv
torchlr evaluate model.safetensors held_out.csv -k 20 --relevant 4
"""


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL")
    parser.add_argument("file", metavar="FILE", help="entries in the form of the model's own")
    parser.add_argument("-k", type=positive, help="the length of a recommender's lists (default: 10)")
    parser.add_argument("--relevant", type=float, metavar="X", help="the least value that is worth recommending")
    add_quiet(parser)
    add_reading(parser)


def run(arguments: Namespace) -> int:
    from .. import completion
    from ..io import files
    from ._evaluating import held_out, print_figures
    from ._messages import note
    from ._models import load_model

    files.check_output(None, arguments.model, arguments.file)
    model = load_model(arguments.model)
    choices = isinstance(model, completion.Recommender)
    if not choices and (arguments.k or arguments.relevant is not None):
        raise ValueError(f"-k and --relevant are for a recommender, and {arguments.model} is not one")
    if isinstance(model, completion.TensorModel):
        test, description = held_out(arguments, arguments.file, model._source, None)
        test = test[:-1], test[-1]
    else:
        known = [model.ids] * 2 if isinstance(model, completion.DistanceModel) else [model.row_ids, model.col_ids]
        test, description = held_out(arguments, arguments.file, model._source, known, choices)
    note(arguments, description)
    print_figures(completion.evaluate(model, test, arguments.k or 10, relevant=arguments.relevant), None)
    return 0
