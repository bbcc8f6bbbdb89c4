"""What default runs find where the answer is known.

python recipes/benchmarks/recovery.py [study] [var] [penguins] [weather]
"""

import sys

import cases
import numpy as np


def replicates(case):
    scores = []
    for number in range(1, 11):
        data, arguments, labels = case(number)
        scores.append(cases.ari(cases.fit(data, arguments), labels))
    print(f"{case.__name__}: mean ARI {np.mean(scores):.4f}; each {np.round(scores, 3)}")


def penguins():
    for covariate, likelihood in (
        ("year", "gaussian"),
        ("flipper_length_mm", "regression"),
        ("flipper_length_mm", "gaussian"),
    ):
        data, arguments, labels = cases.penguins(covariate, likelihood)
        result = cases.fit(data, arguments)
        print(
            f"penguins, {covariate}, {likelihood}: ARI {cases.ari(result, labels):.3f}, "
            f"cluster sizes {np.bincount(result.point_partition())}"
        )


def weather():
    data, arguments, _ = cases.weather()
    result = cases.fit(data, arguments)
    group = result.model.data.group
    periods = [state["day_log_period"][group, state["z"]] for state in result.states(limit=200)]
    low, middle, high = np.exp(np.quantile(periods, [0.1, 0.5, 0.9])) * np.ptp(data["day"])
    print(
        f"weather: the period of a row's own kernel is {middle:.0f} days ({low:.0f} to {high:.0f})"
    )
    means = result.predict_mean(data, limit=200).sel(response="avg_temp").mean(["chain", "draw"])
    curves = data.assign(mean=means.values).pivot(index="day", columns="group", values="mean")
    print("correlation of the predicted temperature with Auckland's:")
    print(curves.corr()["Auckland"].round(2).to_string())


if __name__ == "__main__":
    known = {
        "study": lambda: replicates(cases.study),
        "var": lambda: replicates(cases.autoregression),
        "penguins": penguins,
        "weather": weather,
    }
    for name in sys.argv[1:] or known:
        known[name]()
