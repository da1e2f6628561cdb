"""filebench's own workloads, from a checkout that the user has built."""

import os
import re
from dataclasses import dataclass
from pathlib import Path

from devices import run

PROFILE = Path("/tmp/workload.f")


@dataclass(frozen=True)
class Filebench:
    checkout: Path

    def load(self, workload, seconds, **variables):
        """There is a thread for each CPU. `variables` replace the workload's other settings."""

        def load(root):
            text = (self.checkout / f"workloads/{workload}.f").read_text()
            for name, value in {"dir": root, "nthreads": os.cpu_count(), **variables}.items():
                text = re.sub(rf"(?m)^(set \${name})=.*", rf"\1={value}", text)
            PROFILE.write_text(re.sub(r"(?m)^run .*", "", text) + f"\nrun {seconds}\n")
            report = run(
                "setarch", "--addr-no-randomize", self.checkout / "filebench", "-f", PROFILE
            )
            if not (summary := re.search(r"IO Summary:.* ([\d.]+) ops/s", report)):
                raise RuntimeError(f"filebench failed:\n{report}")
            return float(summary[1])

        return load
