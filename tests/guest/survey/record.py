"""Record what the running release shows of its volumes, and offers. See scripts/record-release."""

import json
import lzma
import sys

from lib import Volume

from . import RELEASES, load, volumes_of
from .interface import interface
from .view import UNDISTURBED, view

release = RELEASES / sys.argv[1]
for images in volumes_of(release):
    load(images)
    volume = Volume().mount(f"ro,norecovery,{UNDISTURBED}")
    text = json.dumps(view(volume.root), indent=1, sort_keys=True)
    (images / "view.json.xz").write_bytes(lzma.compress(text.encode()))
    volume.unmount()
(release / "interface.txt").write_text("".join(f"{fact}\n" for fact in sorted(interface())))
