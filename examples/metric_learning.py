"""Learn six coordinates of scikit-learn's digits in which nearest neighbours are of one class."""

from sklearn.datasets import load_digits
from sklearn.decomposition import PCA
from sklearn.model_selection import train_test_split
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline

from torchlr.estimators import MetricLearner


def main():
    X, X_test, y, y_test = train_test_split(*load_digits(return_X_y=True), test_size=0.5, random_state=0)
    errors = {}
    for reducer in (PCA(6), MetricLearner(rank=6)):
        classifier = make_pipeline(reducer, KNeighborsClassifier(5)).fit(X, y)
        errors[type(reducer).__name__] = error = 1 - classifier.score(X_test, y_test)
        print(f"{reducer}: test error {error:.1%}")
    return errors


if __name__ == "__main__":
    main()
