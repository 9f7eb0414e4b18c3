"""The synthetic data: the two problems of Esteban-Pérez and Morales, and a shop.

The portfolio's constants are those that the paper's authors publish with their code.
"""

import numpy as np

from drocli.model import Floats

# RandomState's streams never change between NumPy releases, so neither do samples and studies.
Random = np.random.RandomState

MEAN_RETURNS = np.array([86.8625, 71.6059, 75.3759, 97.6258, 52.7854, 84.8973])
COVARIANCE_ROOT = np.array(
    [
        [136.687, 8.79766, 16.1504, 18.4944, 3.41394, 24.8156],
        [8.79766, 142.279, 15.0637, 15.6961, 16.5922, 18.7292],
        [16.1504, 15.0637, 122.613, 26.344, 14.8795, 17.1574],
        [18.4944, 15.6961, 26.344, 139.148, 13.9914, 6.36536],
        [3.41394, 16.5922, 14.8795, 13.9914, 151.732, 24.7703],
        [24.8156, 18.7292, 17.1574, 6.36536, 24.7703, 144.672],
    ]
)
FEATURE_MEANS = np.array([1000, 0.02, np.exp(0.5)])
FEATURE_DEVIATIONS = np.array([50, 0.01, np.sqrt(np.e * (np.e - 1))])


def newsvendor(random: Random, count: int) -> tuple[Floats, Floats]:
    """An equal mixture of two normal distributions of a feature and a demand."""
    first = random.random_sample((count, 1)) < 0.5
    means, variances = np.where(first, [0.6, 0.75], [0.5, -0.75]), np.where(first, [0.5, 0.01], [0.0001, 0.1])
    draws = means + np.sqrt(variances) * random.standard_normal((count, 2))
    return draws[:, :1], draws[:, 1:]


def market_features(random: Random, count: int) -> Floats:
    normal = random.standard_normal((count, 3))
    return np.column_stack([FEATURE_MEANS[:2] + FEATURE_DEVIATIONS[:2] * normal[:, :2], np.exp(normal[:, 2])])


def market_returns(random: Random, features: Floats) -> Floats:
    z1, z2, z3 = features.T[:, :, None]
    means = MEAN_RETURNS + 0.1 * (z1 - 1000) + 1000 * z2 * np.array([4, 1, 1, 1, 1, 1]) + 10 * np.log(z3 + 1)
    return means + random.standard_normal((len(features), 6)) @ COVARIANCE_ROOT


def portfolio(random: Random, count: int) -> tuple[Floats, Floats]:
    features = market_features(random, count)
    return features, market_returns(random, features)


def shop(random: Random, days: int) -> dict[str, list[object]]:
    """Daily sales that rise towards the weekend, fall with rain, and follow the temperature."""
    day = np.arange(days)
    weekday = day % 7
    temperature = 11 - 9 * np.cos(2 * np.pi * (day - 15) / 365) + 3 * random.standard_normal(days)
    rain = random.exponential(4, days) * (random.random_sample(days) < 0.4)
    traffic = np.array([0.8, 0.75, 0.8, 0.9, 1.25, 1.6, 0.9])[weekday] * np.exp(
        -0.02 * rain + 0.06 * random.standard_normal(days)
    )
    warmth = (temperature - 11) / 10
    return {
        "date": (np.datetime64("2024-01-01") + day).astype(str).tolist(),
        "weekday": np.array(["MON", "TUE", "WED", "THU", "FRI", "SAT", "SUN"])[weekday].tolist(),
        "temperature": (temperature.round(1) + 0.0).tolist(),
        "rain": rain.round(1).tolist(),
        "bread": random.poisson(80 * traffic * np.exp(-0.08 * warmth)).tolist(),
        "rolls": random.poisson(140 * traffic * np.exp(0.15 * warmth)).tolist(),
        "cake": random.poisson(12 * traffic**1.5).tolist(),
    }
