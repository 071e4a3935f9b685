"""Run the benchmarks, each in a process of its own, and rewrite their parts of the manual.

    python -m benchmarks [NAME ...]

The page says which there are: a benchmark's report goes between its pair of markers.
"""

import argparse
import os
import re

from benchmarks.timing import DOCS, in_new_process, machine, report_of

PAGE = DOCS / "benchmarks.md"
SECTION = re.compile(r"(<!-- (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)


def rewrite(name, text):
    replace = lambda m: f"{m[1]}{text.strip()}\n{m[3]}" if m[2] == name else m[0]
    PAGE.write_text(SECTION.sub(replace, PAGE.read_text(encoding="utf-8")), encoding="utf-8")


def main():
    known = [match[2] for match in SECTION.finditer(PAGE.read_text(encoding="utf-8"))]
    known.remove("machine")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {known}; by default all")
    names = parser.parse_args().names or known
    if unknown := set(names) - set(known):
        parser.error(f"no benchmark {sorted(unknown)}; choose from {known}")
    # OpenBLAS's threads only slow the peers' small problems down.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    rewrite("machine", in_new_process(machine))
    for name in names:
        text = in_new_process(report_of, name)
        print(f"\n{name}\n\n{text}", flush=True)
        rewrite(name, text)


if __name__ == "__main__":
    main()
