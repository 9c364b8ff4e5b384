"""Estimators that follow scikit-learn's conventions."""

try:
    import sklearn  # noqa: F401
except ImportError as error:
    raise ImportError("torchlr.estimators needs scikit-learn: pip install 'torchlr[sklearn]'") from error
