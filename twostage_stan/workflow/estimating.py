"""What `check` says of a fit's time and memory."""

from threadpoolctl import threadpool_limits

from twostage_stan.kernels.joint.posterior import needs_joint_steps
from twostage_stan.methods.adaptive.control import hands_over
from twostage_stan.methods.effort import expected_effort, might_slide, refuse_if_too_large
from twostage_stan.methods.problem import Problem
from twostage_stan.methods.registry import method_for
from twostage_stan.methods.settings import Settings
from twostage_stan.parallel.executor import available_cores, open_executor
from twostage_stan.progress import Progress
from twostage_stan.terminal import duration
from twostage_stan.workflow.job import Job
from twostage_stan.workflow.warming import get_ready

_LONGEST_TRIAL = 60.0  # core seconds of the fit by pools, of which a trial takes about half


def _slides(job: Job, settings: Settings, cores: int, progress: Progress) -> bool:
    progress.note("The time of this fit depends on more than its size, so a short trial is run.")
    with open_executor(cores) as executor, threadpool_limits(1):
        get_ready(method_for(job.model, settings.method), job.model, cores, False, progress)
        return hands_over(
            Problem(job.model, job.dataset, executor, 0, cores, None, progress, Settings.chains)
        )


def estimate(job: Job, settings: Settings, workers: int | None, progress: Progress) -> list[str]:
    model, panel, cores = job.model, job.dataset.panel, max(workers or available_cores(), 1)
    effort, doubt = expected_effort(model, panel, settings), ""
    refuse_if_too_large(effort)
    if might_slide(model, panel, settings):
        at_worst = expected_effort(model, panel, settings, sliding=True)
        if (
            needs_joint_steps(model)
            or (expected_effort(model, panel, Settings()).core_seconds or 0) > _LONGEST_TRIAL
        ):
            longest = duration((at_worst.core_seconds or 0) / min(cores, settings.chains))
            doubt = f" With data so sparse it can be {longest}."
        elif _slides(job, settings, min(cores, available_cores()), progress):
            effort = at_worst
    if effort.core_seconds is None:
        hint = "" if model.site_model else " The default method is usually tens of times faster."
        time = f"NUTS decides it.{hint}"
    else:
        likely = duration(effort.core_seconds / min(cores, settings.chains))
        time = f"about {likely} with --workers {cores}, once compiled, give or take a factor of 3.{doubt}"
    return [f"Expected time: {time}", f"Expected memory: about {effort.memory / 1e9:.1f} GB."]
