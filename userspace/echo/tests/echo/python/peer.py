"""An independent eNodeB and phones: peer.py GROUP SETTINGS_JSON. It prints each scenario that has passed."""

import itertools
import json
import subprocess
import sys
import time

from enb import PATIENCE, Enb
from phone import Phone


class Site:
    def __init__(self, settings):
        self.settings, self.numbers, self.enbs = settings, itertools.count(1), []

    def enb(self, agent=0, set_up=True, **how):
        self.enbs.append(Enb((self.settings["agents"][agent], 36412), **how))
        return self.enbs[-1].set_up() if set_up else self.enbs[-1]

    def phone(self, enb=None):
        k, opc = (int(self.settings[key], 16) for key in ("k", "opc"))
        return Phone(enb or self.enb(), f"00101{next(self.numbers):010}", k, opc)

    def attached(self, enb=None):
        phone = self.phone(enb)
        phone.attach()
        return phone

    def holdline(self, *words):
        done = subprocess.run([*self.settings["holdline"], *words], capture_output=True, text=True, check=False)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def show(self, phone):
        return json.loads(self.holdline("ue", "show", phone.imsi, "--json"))

    def until(self, phone, holds):
        deadline = time.monotonic() + PATIENCE
        while not holds(shown := self.show(phone)):
            assert time.monotonic() < deadline, shown
            time.sleep(0.05)
        return shown


def main():
    group, site = __import__(sys.argv[1]), Site(json.loads(sys.argv[2]))
    for name, scenario in vars(group).items():
        if getattr(scenario, "__module__", None) == group.__name__ and not name.startswith("_"):
            scenario(site)
            while site.enbs:
                site.enbs.pop().sctp.abort()
            print("passed", name, flush=True)


if __name__ == "__main__":
    main()
