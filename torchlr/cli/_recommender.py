"""`torchlr recommender`."""

from argparse import ArgumentParser, Namespace

from ._arguments import add_features, add_reading, add_running, positive

SUMMARY = "fit a recommender to clicks, counts or ratings, and save it"
EXAMPLES = """
torchlr recommender clicks.csv -o model.safetensors --test held_out.csv
torchlr recommender orders.csv --columns customer,article -o model.safetensors
"""
_SETTINGS = {
    "regularization": "the damping of weak components",
    "confidence": "the extra weight of an entry",
    "popularity": "below 0 it favours rare columns",
    "prior": "the weight of what everybody chooses",
}


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="pairs of ids, with or without values, or a matrix")
    parser.add_argument("-o", "--output", metavar="MODEL", help="where to save the model")
    parser.add_argument("--test", metavar="FILE", help="entries on which to judge the top-ten lists")
    add = parser.add_argument_group("fitting", "Whatever is not stated is chosen on a hold-out.").add_argument
    add("--feedback", choices=("ratings", "counts", "clicks"), help="what the values are")
    add("--rank", type=positive, metavar="R", help="the number of factors")
    for name, meaning in _SETTINGS.items():
        add(f"--{name}", type=float, metavar="X", help=meaning)
    add_running(add)
    add_features(parser)
    add_reading(parser)


def run(arguments: Namespace) -> int:
    from .. import completion
    from ..io import files
    from ._evaluating import held_out, print_figures
    from ._fitting import features, reading_options, run_settings, warn_unless_converged, was_interrupted
    from ._messages import note
    from ._models import print_result, save_model

    if arguments.output is None and arguments.test is None:
        raise ValueError("give -o MODEL to save the model, or --test FILE to judge its lists")
    files.check_output(
        arguments.output, arguments.file, arguments.test, arguments.row_features, arguments.col_features, table=False
    )
    options, settings = reading_options(arguments), run_settings(arguments, "feedback", "rank", *_SETTINGS)
    with files.about(arguments.file):
        file, layout = files.read_choices(arguments.file, options)
        data = files.observations_of(file.content, layout, options)
    description, test = files.describe(arguments.file, file, layout), None
    del file, layout  # The fit has better uses for their memory.
    if arguments.test is not None:
        test, about = held_out(arguments, arguments.test, data._source, (data.row_ids, data.col_ids), choices=True)
        description += f"\n\n{about}"
    note(arguments, description)

    model = completion.recommender(data, **settings, **features(arguments, (data.row_ids, data.col_ids)))
    warn_unless_converged(model)
    if arguments.output is not None:
        save_model(model, arguments.output)
    print_result(model.summary(), arguments.output)
    if test:
        print_figures(completion.evaluate(model, test), arguments.output)
    return 130 if was_interrupted(model) else 0
