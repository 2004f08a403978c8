"""The picture of the laws that a fit has learned."""

import math
from contextlib import suppress
from typing import Any

import torch
from lightning import Trainer
from lightning.pytorch.callbacks import Callback

from evoxels_nn.training import pictures
from evoxels_nn.training.callbacks import draws_frames, publish
from evoxels_nn.training.fitting.diagnostics.identifiability import FAILURES
from evoxels_nn.training.fitting.diagnostics.law_curves import curves_of


class LawPlot(Callback):
    """After a fit, plots each `Law` of the equation over the range of the data, as laws.png.

    It adds 95% bands, unless a state or a field is learned too, which makes them slow to find.

    >>> callbacks = [enn.training.LawPlot()]  # a CoefficientFit adds it by itself
    """

    def __init__(self) -> None:
        self.low, self.high = math.inf, -math.inf
        self._first: Any = None

    def on_train_batch_start(self, trainer: Trainer, module: Any, batch: Any, index: int) -> None:
        if self._first is None and draws_frames(trainer, module) and curves_of(module.step.pde):
            self._first = batch
        if self._first is None or not module.predicted.start:  # or the states are yet unknown
            return
        low, high = module.shooting().visited([batch])
        self.low, self.high = min(self.low, low), max(self.high, high)

    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        first, self._first = self._first, None
        if first is None:
            return
        low, high = self.low, self.high
        if not module.predicted.start:
            low, high = module.shooting().visited([first])
        u, bands = torch.linspace(low, high, 200, device=module.device), {}
        with torch.no_grad():
            curves = {name: f(u).cpu().numpy() for name, f in curves_of(module.step.pde).items()}
        with suppress(*FAILURES):  # which the fit itself reports
            errors = module.estimate(quick=True)
            bands = {n: torch.stack(errors.band(n, u)).cpu().numpy() for n in curves if errors}
        publish(trainer, "laws", pictures.laws(u.cpu().numpy(), curves, bands))
