"""One method a file. Each adds corrections to the run's solution until its estimate meets the target."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from ..adi.iteration import LEAST_BLOCKS
from ..krylov.extended import ExtendedSpace
from ..krylov.space import PolynomialSpace
from ..krylov.windowed import WindowedSpace
from ..state.run import Run
from .adi import adi
from .dense import dense
from .eksm import eksm, restarted_eksm
from .restarted import restarted
from .sksm import sksm
from .two_pass import two_pass


@dataclass(frozen=True)
class Method:
    run: Callable[[Run], None]
    #: Blocks that one step needs on each side.
    least_blocks: int
    can_checkpoint: bool = False
    #: The part of a cycle's time that its update takes, where that is large.
    update_share: float = 0.0


METHODS = {
    "restarted": Method(restarted, PolynomialSpace.least_blocks, can_checkpoint=True),
    "sksm": Method(sksm, PolynomialSpace.least_blocks),
    # The second pass repeats the products of the first, but not its inner products.
    "two-pass": Method(two_pass, WindowedSpace.least_blocks, can_checkpoint=True, update_share=0.6),
    "eksm": Method(eksm, ExtendedSpace.least_blocks),
    "restarted-eksm": Method(restarted_eksm, ExtendedSpace.least_blocks, can_checkpoint=True),
    "adi": Method(adi, LEAST_BLOCKS, can_checkpoint=True),
    "dense": Method(dense, 0),
}
