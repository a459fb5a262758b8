"""Whether the options suit the model that was read."""

from ..core.errors import BackendError, OptionError, UnsupportedError
from ..core.run import Run
from ..modeling.constants import brief
from ..proofs.check.claims import uncovered
from ..reading.model import Reading
from ..shapes.quadratic import registry
from .options import Options


def check_request(reading: Reading, config: Options, run: Run) -> None:
    opaque = next((summand for summand in reading.summands if summand.opaque), None)
    if opaque is not None and config.subsolver is None:
        raise UnsupportedError(
            f"Objective '{reading.objective.name}': the denominator {brief(opaque.divisor)} is not "
            "quadratic, and no rule shows its curvature. Set `subsolver` to a nonlinear Pyomo solver for a "
            "local optimum."
        )
    if config.certificate != "auto":
        try:
            registry.by_name()[config.certificate].require(run)
        except BackendError as error:
            raise cannot_run(config.certificate, error) from error
    if config.certificate_file is not None:
        obstacle = "a nonquadratic denominator" if opaque else uncovered(reading.problem)
        obstacle = "a ratio in a constraint" if reading.ratio_limits else obstacle
        if obstacle is not None:
            raise OptionError(f"certificate_file does not cover a model with {obstacle}; solve without it.")
        if not registry.offered(config.certificate, is_recorded=True) or config.method in ("local", "fast"):
            raise OptionError(
                "certificate_file needs a proof of our own that can be recorded; "
                "leave `method` and `certificate` at 'auto'."
            )


def cannot_run(certificate: str, error: BackendError) -> BackendError:
    return BackendError(
        f"certificate={certificate!r} cannot run: {error}. Use certificate='auto', which needs no licence."
    )
