"""The commands that take a model: fit, check and generate."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from twostage_stan.cli import options
from twostage_stan.errors import InputError
from twostage_stan.inputs import DataOptions
from twostage_stan.methods.settings import Settings

if TYPE_CHECKING:
    from twostage_stan.workflow.job import Job

_fit_options = options.together(
    options.model,
    options.site_model,
    options.options_of(DataOptions),
    options.options_of(Settings),
    options.destination,
)


@click.command()
@_fit_options
def fit(panel: str | None, data: str | None, **words: Any) -> int:
    """Fit a panel of your own, or a case study."""
    from twostage_stan.workflow.fit import fit

    return options.conclude(fit(options.one_source(panel, data), **words))


def _job(panel: str | None, data: str | None, formula: str | None, **words: Any) -> tuple["Job", Settings]:
    from twostage_stan.workflow.job import DESTINATION_WORDS, MODEL_WORDS, prepare, split_options

    data_options, settings = split_options(
        {key: words[key] for key in words.keys() - {*MODEL_WORDS, *DESTINATION_WORDS}}
    )
    model = {key: words[key] for key in words.keys() & MODEL_WORDS}
    job = prepare(options.one_source(panel, data), formula, data_options, seed=settings.seed or 0, **model)
    return job, settings


@click.command()
@_fit_options
def check(**words: Any) -> None:
    """Say what `fit` would read and how long it would take.

    It takes the options of `fit`. It compiles and samples only where a short trial must tell the time, as for
    sparse counts with the lag term.
    """
    from twostage_stan.inputs import describe
    from twostage_stan.methods.registry import method_for
    from twostage_stan.model.priors.effects import shape_of
    from twostage_stan.terminal import reporter
    from twostage_stan.workflow.estimating import estimate

    job, settings = _job(**words)
    method_for(job.model, settings.method)
    click.echo("\n".join([*describe(job.dataset), *job.dataset.notices, *job.notices(settings)]))
    model, panel = job.model, job.dataset.panel
    parts = {
        "Varying in space": [field.label for field in model.fields],
        "Shared by all sites": [one.name for one in model.shared],
        "Effects": [f"{one.label} ({' x '.join(map(str, shape_of(one, panel)))})" for one in model.effects],
        "Also reported": [extra.name for extra in model.extras],
    }
    click.echo("\n".join(f"{title}: {', '.join(names)}." for title, names in parts.items() if names))
    click.echo("\n".join(estimate(job, settings, words["workers"], reporter(True))))


@click.command()
@options.model
@options.options_of(DataOptions)
@click.option("--out", default="stan", show_default=True, metavar="DIR", help="Where to write the programs.")
@click.option("--overwrite", is_flag=True, help="Replace programs there that differ.")
def generate(**words: Any) -> None:
    """Write a model's Stan programs without compiling them.

    The programs do not depend on the data, so --family is enough, with --formula if sites share terms.
    """
    from twostage_stan.stan.codegen.full import programs, write_programs
    from twostage_stan.workflow.job import model_without_data

    if words["family"] and not (words["panel"] or words["case"] or words["data"]):
        model = model_without_data(
            words["family"],
            words["formula"],
            DataOptions(site=words["site"], time=words["time"]),
            words["spatial"] or "icar",
            words["priors"],
            words["lag"],
            words["shared"],
        )
    else:
        model = _job(**words)[0].model
    folder = Path(words["out"])
    for name, program in programs(model).items():
        file = folder / name
        if not words["overwrite"] and file.exists() and file.read_bytes() != program.source.encode():
            raise InputError(
                f"{file} exists and differs. Choose another --out, or replace it with --overwrite."
            )
    click.echo("\n".join(map(str, write_programs(model, folder))))


COMMANDS = [fit, check, generate]
