"""Names of files and folders that every system takes."""

import re
import unicodedata

DEVICE = re.compile(r"(?:con|prn|aux|nul|conin\$|conout\$|(?:com|lpt)[0-9¹²³])(?= *(?:\.|$))", re.IGNORECASE)


def portable(name: str) -> str:
    """Windows has no file called con or aux, none that ends in a dot or a space, and none with < or ?."""
    name = re.sub(r'[<>:"/\\|?*\x00-\x1f]|[. ]$', "_", name)
    return f"{found[0]}_{name[found.end() :]}" if (found := DEVICE.match(name)) else name


def folded(name: str) -> str:
    """Names that some file system takes for one and the same have the same folded form."""
    return unicodedata.normalize("NFC", name).casefold()
