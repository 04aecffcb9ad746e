"""Finds KITTI's folder, and the files of each sequence."""

from pathlib import Path

from nebp_jax.files import InputError, PathLike

_VALIDATION = (1, 6, 8, 10, 12, 13, 14, 15, 16, 18, 19)
_SPLITS = {"val": _VALIDATION, "train": [n for n in range(21) if n not in _VALIDATION]}
_PARTS = {"train": "training", "val": "training", "test": "testing"}


def is_kitti(dataroot: str) -> bool:
    parts = ("", "training", "testing")
    return bool(dataroot) and any(Path(dataroot, part, "calib").is_dir() for part in parts)


def root_of(dataroot: str, split: str, with_truth: bool = False) -> Path:
    """The folder with `calib`. Both parts number their sequences from 0, so we never guess."""
    root, part = Path(dataroot), _PARTS.get(split, "training" if with_truth else "")
    if with_truth and split == "test":
        raise InputError("split: KITTI's test sequences have no labels")
    if (root / "calib").is_dir():
        name = "training" if (root / "label_02").is_dir() else root.resolve().name
        if part and name in _PARTS.values() and name != part:
            raise InputError(f"{root}: this is KITTI's {name} part, but {part} is needed here")
        return root
    found = [name for name in ("training", "testing") if (root / name / "calib").is_dir()]
    if part and part not in found:
        raise InputError(f"{root}: it has no {part}/calib")
    if not part and len(found) > 1:
        raise InputError(
            f"{root}: it has both training and testing; give --split=train, val or test, "
            "or name one of the two as --dataroot"
        )
    return root / (part or found[0])


def files_of(folder: PathLike, sequence: str) -> list[Path]:
    """A sequence's file, or its folder with a file a frame: in `folder`, or one for each class."""
    folder = Path(folder)
    for pattern in (f"{sequence}.txt", f"{sequence}/", f"*/{sequence}.txt", f"*/{sequence}/"):
        if found := sorted(folder.glob(pattern)):
            return found
    return [folder] if folder.resolve().name == sequence else []


def sequences(root: Path, split: str, folder: PathLike) -> list[str]:
    """Those of `split`: train, val, test or numbers such as 1,6,8. Else those in `folder`."""
    if not Path(folder).is_dir():
        raise InputError(f"{folder}: not a folder of KITTI files such as 0001.txt")
    if split in ("", "test"):
        names = sorted(path.stem for path in (root / "calib").glob("*.txt"))
        names = [name for name in names if split or files_of(folder, name)]
    elif split in _SPLITS or all(part.strip().isdecimal() for part in split.split(",")):
        names = [f"{int(number):04d}" for number in _SPLITS.get(split) or split.split(",")]
    else:
        raise InputError(f"split: KITTI has train, val, test or a list such as 1,6; not '{split}'")
    if lacking := [name for name in names or ["any sequence"] if not files_of(folder, name)]:
        raise InputError(f"{folder}: it has no file for {lacking[0]}")
    return names
