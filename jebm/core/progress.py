"""Progress bars for long work."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tqdm import tqdm


def progress_bar(
    shown: bool, description: str, total: int | None = None, unit: str = "step"
) -> "tqdm":
    """A bar on standard error that appears after a second and leaves no trace."""
    from tqdm import tqdm

    return tqdm(
        desc=description, total=total, unit=f" {unit}", disable=not shown, delay=1, leave=False
    )
