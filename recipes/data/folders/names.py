"""What the name of a folder says about its contents."""

import re
import unicodedata
from typing import NamedTuple

# Words that say nothing of their own, as in "training_set" or "TestImages".
_FILLER = (
    r"(data)?sets?|data|images?|imgs?|pics|pictures|photos|audios?|wavs?|sounds|recordings|clips"
    r"|files|splits?|dir|folder|all|raw"
)
#: "eval" is the test split, unless there is one already. Then it validates.
_ROLES = {
    "train": r"train(ing|val)?|trn|entrenamiento|treino|treinamento|apprentissage|训练集?",
    "test": r"test(s|ing)?|tst|teste|prueba|测试集?",
    "val": r"val(id(ation|ate|ating)?)?|dev(el(opment)?)?|validaci[oó]n|validierung|验证集?",
    "eval": r"eval(uation|uate)?|holdout|heldout",
    "aside": r"pred(ict(ions?)?)?|inference|unlabell?ed|unsorted|unknown|extras?|misc|samples?",
}
# Subfolders that sort one class by when or from whom it was collected.
_COLLECTION = re.compile(
    r"(19|20)\d\d([-_.]?\d\d){0,2}"
    r"|(batch|part|session|day|subject|speaker|spk|patient|video|cam|camera|take|run)[-_ ]?\d+",
    re.IGNORECASE,
)


class SplitName(NamedTuple):
    #: One of train, test, val, eval and aside, or None if the name is not that of a split.
    role: str | None
    #: The words that remain, without numbers: "seg" for seg_train, and "" for train2017.
    rest: str

    @property
    def is_plain(self) -> bool:
        return self.role is not None and not self.rest

    @property
    def is_held_out(self) -> bool:
        return self.role in ("test", "val", "eval")


def split_name(name: str) -> SplitName:
    """Find the word for a split in a folder's name.

    >>> split_name("seg_train"), split_name("ValidationSet").role, split_name("contest").role
    (SplitName(role='train', rest='seg'), 'val', None)
    """
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFC", name)).lower()
    words = re.findall(r"[^\W\d_]+", re.sub(r"(hold|held)[-_ ]out", r"\1out", spaced))
    words = [word for word in words if not re.fullmatch(_FILLER, word)]
    for role, pattern in _ROLES.items():
        rest = [word for word in words if not re.fullmatch(f"({pattern})({_FILLER})?", word)]
        if rest != words:
            return SplitName(role, " ".join(rest))
    return SplitName(None, " ".join(words))


def is_container(name: str) -> bool:
    """Whether the name only says that there are files inside, as "images" does."""
    return bool(re.fullmatch(_FILLER, name, re.IGNORECASE))


def is_annotation(name: str) -> bool:
    return bool(re.fullmatch(r"masks|labels|annotations|ground[-_ ]?truth", name, re.IGNORECASE))


def is_collection(name: str) -> bool:
    return bool(_COLLECTION.fullmatch(name))


def class_key(name: str) -> str:
    """Return what two spellings of one class have in common, as "Sea lion" and "sea_lion"."""
    return re.sub(r"[-_ ]+", " ", unicodedata.normalize("NFC", name).casefold()).strip()
