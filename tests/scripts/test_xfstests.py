"""The verdicts of scripts/xfstests, in a small checkout whose guest is a stand-in."""

import shutil
import subprocess
import sys
import tempfile
import unittest
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[2]

# It prints what xfstests would, and notes each test in `ran`. The outcomes are files outside
# both checkouts, so they can change while nothing that the runner looks at does.
GUEST = """#!/bin/bash
cd "$(dirname "$0")/../.."
while [[ $1 != /share/xfstests ]]; do shift; done
echo "FSTYP -- tpfs"
for test in "${@:3}"; do
	echo "$test" >>ran
	outcome=outcomes/$2/$test
	[[ -e $outcome ]] || outcome=outcomes/$test
	[[ ! -e $outcome ]] || echo "$test $(<"$outcome")"
done
[[ ! -e meanwhile ]] || . ./meanwhile
echo "Ran: ${*:3}"
"""
PASS, FAIL, NOT_RUN = " 1s", "- output mismatch", "[not run] no reflinks"
TESTS = ["generic/001", "generic/002"]


class Runner(unittest.TestCase):
    def setUp(self):
        self.top = Path(self.enterContext(tempfile.TemporaryDirectory()))
        for name in "scripts", "xfstests-config":
            shutil.copytree(CHECKOUT / name, self.top / "tpfs" / name)
        self.write("tpfs/scripts/vm", GUEST)
        self.write("tpfs/src/lib.rs", "the code")
        self.write("suite/ltp/fsx", "")
        self.write("suite/tests/generic/group.list", "001 quick rw\n002 quick\n003 slow\n")
        self.set_outcomes(PASS, PASS)

    def write(self, name, text):
        (self.top / name).parent.mkdir(parents=True, exist_ok=True)
        (self.top / name).write_text(text)

    def set_outcomes(self, *outcomes):
        for test, outcome in zip(TESTS, outcomes, strict=True):
            self.write(f"outcomes/{test}", outcome)

    def expect(self, status, phrase, ran, *flags):
        self.write("ran", "")
        runner = [sys.executable, self.top / "tpfs/scripts/xfstests", self.top / "suite"]
        done = subprocess.run([*runner, "--guests=1", *flags], capture_output=True, text=True)
        output = done.stdout + done.stderr
        self.assertIn(phrase, output)
        self.assertEqual(done.returncode, status, output)
        self.assertEqual((self.top / "ran").read_text().split(), ran)

    def test_a_second_run_resumes_the_first(self):
        self.expect(0, "1 passed", TESTS[:1], "--group=rw")
        self.write("tpfs/docs/design.md", "no code")
        self.expect(0, "2 passed", TESTS[1:])
        self.expect(0, "Keeping 2 verdicts", [])

    def test_a_failure_stands_until_it_is_run_again(self):
        self.set_outcomes(PASS, FAIL)
        self.expect(1, "FAILED generic/002", TESTS)
        self.set_outcomes(PASS, PASS)
        self.expect(1, "FAILED generic/002", [])
        self.expect(0, "2 passed", TESTS[1:], "--again=failed")

    def test_no_verdict_outlives_a_change(self):
        for changed in "tpfs/src/lib.rs", "tpfs/scripts/kernel/base.config", "suite/common/rc":
            with self.subTest(changed):
                self.set_outcomes(PASS, PASS)
                self.expect(0, "2 passed", TESTS, "--again=all")
                self.write(changed, "changed")
                self.set_outcomes(FAIL, PASS)
                self.expect(1, "FAILED generic/001", TESTS)

    def test_another_guest_gets_its_own_verdicts(self):
        self.expect(0, "2 passed", TESTS)
        self.expect(0, "2 passed", TESTS, "--debug")
        self.expect(0, "2 passed", TESTS, "--debug", "--cpus=4")

    def test_a_change_during_the_run_fails_it(self):
        self.write("meanwhile", "echo changed >tpfs/src/lib.rs")
        self.expect(1, "No verdict on the code as it is now", TESTS)

    def test_a_whole_group_has_its_slow_tests_too(self):
        self.write("suite/tests/generic/group.list", "001 quick rw\n002 quick aio\n003 aio\n")
        self.write("outcomes/generic/003", PASS)
        self.expect(0, "1 passed", TESTS[1:], "--group=aio")
        self.expect(0, "2 passed", ["generic/003"], "--whole-group=aio")
        self.expect(0, "3 passed", TESTS[:1], "--whole-group=aio", "--group=rw")
        self.expect(1, "no test is in misspelt", [], "--whole-group=aio", "--whole-group=misspelt")

    def test_a_section_beside_is_timed_and_not_judged(self):
        self.write("outcomes/ext4/generic/001", " 7s")
        self.write("outcomes/ext4/generic/002", FAIL)
        times = "generic/001        1 s       7 s\ngeneric/002        1 s      fail\n2 passed"
        self.expect(0, times, TESTS * 2, "--beside=ext4")

    def test_choosing_no_test_fails(self):
        self.expect(1, "no test is in those groups", [], "--group=misspelt")

    def test_some_test_must_pass(self):
        self.set_outcomes(NOT_RUN, NOT_RUN)
        self.expect(1, "xfstests declined every test", TESTS)
        self.set_outcomes(NOT_RUN, PASS)
        self.expect(0, "1 passed, 0 failed, 1 not run", TESTS, "--again=all")

    def test_a_test_that_xfstests_passes_over_loses_its_old_verdict(self):
        self.expect(0, "2 passed", TESTS)
        (self.top / "outcomes" / TESTS[0]).unlink()
        self.expect(1, "for: generic/001", [*TESTS, TESTS[1]], "--again=all")
