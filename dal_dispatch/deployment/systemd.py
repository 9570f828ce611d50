"""The systemd unit that comes with a bundle."""

from pathlib import Path
from typing import Literal, TypeAlias

Role: TypeAlias = Literal["site", "plant", "controller", "bridge"]

_UNIT = """\
# Install: copy this bundle to /opt/dal-dispatch/{bundle} for the user dal-dispatch, then
#   systemctl enable --now /opt/dal-dispatch/{bundle}/{file}
[Unit]
Description=dal_dispatch {role} {bundle}
Wants=network-online.target
After=network-online.target time-sync.target
StartLimitIntervalSec=0

[Service]
User=dal-dispatch
StateDirectory=dal-dispatch
WorkingDirectory=/var/lib/dal-dispatch
Environment=ROS_HOME=/var/lib/dal-dispatch
# With a colcon workspace instead of the wheels:
#   /bin/bash -c 'source WORKSPACE/install/setup.bash && exec python3 -m dal_dispatch node ...'
ExecStart=/opt/dal-dispatch/venv/bin/dal-dispatch node /opt/dal-dispatch/{bundle}{flags}
Restart=on-failure
RestartSec=1
# Bad input does not get better by trying again.
RestartPreventExitStatus=2
SuccessExitStatus=130
NoNewPrivileges=yes
ProtectSystem=strict
{writable}PrivateTmp=yes

[Install]
WantedBy=multi-user.target
"""


def write_unit(bundle: Path, role: Role) -> None:
    """Write the unit file of one role into a bundle."""
    name = bundle.name  # It comes from `names.slug`, and so is safe in a command line.
    file = f"dal-dispatch-{name}.service"
    flags = writable = ""
    if role == "bridge":
        file = f"dal-dispatch-{name}-bridge.service"
        flags = " --bridge"
    elif role != "controller":
        flags = f" --out /var/lib/dal-dispatch/{name}"
        writable = f"# For an operator's standing order.\nReadWritePaths=/opt/dal-dispatch/{name}\n"
    text = _UNIT.format(bundle=name, file=file, role=role, flags=flags, writable=writable)
    (bundle / file).write_text(text, encoding="utf-8")
