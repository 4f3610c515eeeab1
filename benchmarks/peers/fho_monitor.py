"""fho: the whole of `Monitor.update`, sds included."""

import fho


class FhoMonitor:
    def __init__(self, process, method="mlico", solver="ipopt"):
        formulation = fho.load_formulation(process.formulation, {"estimator": {"solver": solver}})
        self.monitor = fho.Monitor(formulation, method=method)
        self.species, self.measured = process.species, list(process.formulation["measurements"])
        self.times = iter(process.times.tolist())

    def step(self, y):
        row = self.monitor.update(next(self.times), dict(zip(self.measured, y.tolist(), strict=True)))
        return [row[name] for name in self.species], row["converged"]
