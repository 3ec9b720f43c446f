"""`gap_peers.py NAME IN OUT` fills a wide table's gaps as a user would without wscjax."""

import sys
import warnings

import numpy as np
import pandas as pd


def straight_lines(table: pd.DataFrame) -> pd.DataFrame:
    return table.interpolate(limit_direction="both")


def ledoit_wolf_with_em(table: pd.DataFrame, rounds: int = 10) -> pd.DataFrame:
    """scikit-learn's shrinkage. Each round conditions on the precision's block at a row's gaps."""
    from sklearn.covariance import ledoit_wolf

    gaps = table.isna().to_numpy()
    filled = table.fillna(table.mean()).to_numpy(copy=True)
    of_gaps = np.diag(table.var() * gaps.mean(0))
    for _ in range(rounds):
        mean = filled.mean(0)
        covariance, shrinkage = ledoit_wolf(filled)
        precision = np.linalg.inv(covariance + (1 - shrinkage) * of_gaps)
        of_gaps = np.zeros_like(precision)
        for row, gap in zip(filled, gaps, strict=True):
            block = np.linalg.inv(precision[np.ix_(gap, gap)])
            row[gap] -= block @ (precision[gap] @ (row - mean))
            of_gaps[np.ix_(gap, gap)] += block / len(filled)
    return pd.DataFrame(filled, table.index, table.columns)


def seasonal_autoregressions(table: pd.DataFrame) -> pd.DataFrame:
    """Each column alone, with two lags and the day before, by the Kalman smoother."""
    from statsmodels.tsa.statespace.sarimax import SARIMAX

    def smoothed(column: pd.Series) -> np.ndarray:
        scale = column.std() or 1
        series = (column.to_numpy() - column.mean()) / scale
        model = SARIMAX(series, order=(2, 0, 0), seasonal_order=(1, 0, 0, 24))
        return column.mean() + scale * model.fit(disp=False).smoother_results.smoothed_forecasts[0]

    return table.fillna(table.apply(smoothed))


def dynamic_factors(table: pd.DataFrame, factors: int = 5, rounds: int = 20) -> pd.DataFrame:
    """Common factors, and an autoregression of each column's own, by EM."""
    from statsmodels.tsa.statespace.dynamic_factor_mq import DynamicFactorMQ

    varying = table.loc[:, table.std() > 0].reset_index(drop=True)
    model = DynamicFactorMQ(varying, factors=1, factor_multiplicities=factors)
    found = model.fit(maxiter=rounds, disp=False).predict(information_set="smoothed")
    return table.fillna(found.set_axis(table.index)).fillna(table.mean())


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # statsmodels warns of its starting values, column by column
    name, source, target = sys.argv[1:]
    globals()[name](pd.read_csv(source, index_col=0)).to_csv(target)
