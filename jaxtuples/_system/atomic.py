"""Files that appear whole or not at all."""

import os
import uuid
from pathlib import Path


def write_atomically(path: Path, content: bytes, *, overwrite: bool) -> None:
    """Write beside `path`, and then move into place."""
    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if not overwrite:
            try:
                os.link(draft, path)  # Unlike a rename, this fails if the name is taken.
                return
            except OSError:  # Or if the file system has no links.
                if os.path.lexists(path):
                    raise FileExistsError(f"{path} exists. Choose another name.") from None
        elif path.exists():
            draft.chmod(path.stat().st_mode)
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)
