"""Cluster digits better with a kernel that has learned from labels on a fifth of them."""

import numpy as np
from sklearn.cluster import KMeans
from sklearn.datasets import load_digits
from sklearn.metrics import normalized_mutual_info_score

from torchlr.estimators import KernelLearner


def main():
    X, y = (part[:600] for part in load_digits(return_X_y=True))
    labelled = np.random.default_rng(0).random(len(y)) < 0.2
    scores = {}
    for name, labels in [("kernel PCA", None), ("learned", np.where(labelled, y, -1))]:
        embedding = KernelLearner(rank=10).fit_transform(X, labels)
        clusters = KMeans(10, n_init=5, random_state=0).fit_predict(embedding)
        scores[name] = normalized_mutual_info_score(y[~labelled], clusters[~labelled])
        print(f"{name}: mutual information {scores[name]:.2f} on the unlabelled digits")
    return scores


if __name__ == "__main__":
    main()
