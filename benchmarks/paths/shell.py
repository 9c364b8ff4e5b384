"""Files and commands. A command and its peer, a few lines of pandas, each start an interpreter."""

import subprocess
import sys
import tempfile

import pandas as pd

import torchlr

from .race import Draw, Race, path

_READ = "import pandas as pd; table = pd.read_csv('ratings.csv')"
_FIT = f"{_READ}; table.columns = 'UserId', 'ItemId', 'Rating'; import cmfrec, pickle"
_COMMANDS = {
    "inspect": ("inspect ratings.csv", "pandas", f"{_READ}; print(table.describe())"),
    "complete": (
        "complete ratings.csv -o out",
        "cmfrec",
        f"{_FIT}; pickle.dump(cmfrec.CMF().fit(table), open('out', 'wb'))",
    ),
    "predict": (
        "predict model ratings.csv -o out.csv",
        "cmfrec",
        f"{_FIT}; model = pickle.load(open('peer', 'rb')); "
        "table.assign(fit=model.predict(table.UserId, table.ItemId)).to_csv('out.csv')",
    ),
    "impute": (
        "impute table.csv -o out.csv",
        "`IterativeImputer`",
        "import pandas as pd, sklearn.experimental.enable_iterative_imputer, sklearn.impute; "
        "pd.DataFrame(sklearn.impute.IterativeImputer().fit_transform(pd.read_csv('table.csv'))).to_csv('out.csv')",
    ),
}


def folder_of(draw: Draw, count: int = 50_000) -> tempfile.TemporaryDirectory:
    folder, (rows, cols, values), n = tempfile.TemporaryDirectory(), draw.ratings(count), draw.size(2000)
    ratings = pd.DataFrame({"user": rows, "item": cols, "rating": values})
    ratings.to_csv(f"{folder.name}/ratings.csv", index=False)
    ratings.assign(user="u" + ratings.user.astype(str)).to_csv(f"{folder.name}/named.csv", index=False)
    table = draw.with_gaps(draw.low_rank(n, 20, 4) + 0.3 * draw.normal(n, 20), 0.2)
    pd.DataFrame(table.round(4)).add_prefix("x").to_csv(f"{folder.name}/table.csv", index=False)
    return folder


@path("`read_observations`, text ids", name="named.csv")
@path("`read_observations`, a wide table", name="table.csv")
def reading(draw: Draw, name: str) -> Race:
    folder = folder_of(draw, 200_000)

    def theirs():
        table = pd.read_csv(f"{folder.name}/{name}")
        return [pd.factorize(table[ids], sort=True) for ids in ("user", "item") if ids in table]

    return Race(lambda: torchlr.read_observations(f"{folder.name}/{name}"), "pandas", theirs)


def command(draw: Draw, name: str) -> Race:
    folder, (arguments, peer, program) = folder_of(draw), _COMMANDS[name]

    def python(*words: str) -> None:
        subprocess.run([sys.executable, *words], cwd=folder.name, check=True, capture_output=True)

    if name == "predict":
        python("-m", "torchlr", "complete", "ratings.csv", "-o", "model")
        python("-c", _COMMANDS["complete"][2].replace("'out'", "'peer'"))
    return Race(lambda: python("-m", "torchlr", *arguments.split()), peer, lambda: python("-c", program))


for own in _COMMANDS:
    path(f"`torchlr {own}`", name=own)(command)
