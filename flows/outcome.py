"""What a run did."""

from dataclasses import dataclass

from pano_ops.errors import InputError, listing


@dataclass(frozen=True)
class Outcome:
    paths: list[str]
    counts: dict[str, int]
    set_aside: dict[str, str]

    def in_words(self) -> str:
        return "; ".join(f"{what}: {count:,}" for what, count in self.counts.items())


class Incomplete(InputError):
    """The outputs were made, but without some frames or the camera that was asked for."""

    @staticmethod
    def of(outcome: Outcome) -> "Incomplete":
        return Incomplete(
            f"{listing(outcome.paths)} was made without {listing(outcome.set_aside)}; the warnings say why. "
            "Mend or remove them, and run the job again."
        )
