"""What every experiment does with its jobs, and what it leaves behind."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from hpscnn.eval.experiments.tables import write_csv
from hpscnn.runtime.cluster import barrier, my_share
from hpscnn.runtime.files import atomic_write
from hpscnn.runtime.progress import say

DOTS_PER_INCH = 200


@dataclass(frozen=True)
class Outcome:
    """A dry run has only `jobs` and `text`."""

    jobs: dict[str, bool]  # each job in words, and whether it was done before this call
    records: list[Any]  # the lines of the CSV file
    text: str  # the Markdown table, or a dry run's list of jobs

    @classmethod
    def of_dry_run(cls, jobs: dict[str, bool], count: str) -> "Outcome":
        lines = [f"{'done ' if done else 'to do'}  {job}" for job, done in jobs.items()]
        return cls(jobs, [], "\n".join([*lines, count, ""]))


def survey_jobs(name: str, jobs: Sequence[Any], directory: Path) -> tuple[dict[str, bool], str]:
    """Whether each job is done, and a sentence that counts them."""
    done = {str(job): job.done() for job in jobs}
    return done, f"{name}: {sum(done.values())} of {len(jobs)} jobs are done in {directory}"


def do_jobs(jobs: Sequence[Any], kind: type[Any], dealt: bool) -> None:
    """Do the missing jobs of one kind: `dealt` out among the processes, or else each by all of them together."""
    missing = [(number, job) for number, job in enumerate(jobs, 1) if isinstance(job, kind) and not job.done()]
    barrier(f"{kind.__name__} jobs listed")  # all must see the same jobs before any is done
    for number, job in my_share(missing) if dealt else missing:
        say(f"Job {number} of {len(jobs)}: {job}")
        job.run()
    barrier(f"{kind.__name__} jobs done")


def write_tables(stem: Path, records: Sequence[Any], text: str) -> None:
    """Write STEM.csv and STEM.md."""
    with atomic_write(f"{stem}.csv") as temporary:
        write_csv(temporary, records)
    with atomic_write(f"{stem}.md") as temporary:
        temporary.write_text(text, encoding="utf-8")


def write_figure(stem: Path, figure: Figure) -> None:
    """Write STEM.png and STEM.pdf."""
    for suffix in ("png", "pdf"):
        with atomic_write(f"{stem}.{suffix}") as temporary:
            figure.savefig(temporary, dpi=DOTS_PER_INCH)
