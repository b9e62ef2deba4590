/* What rules can watch of the laptop itself. NAN is unknown. */
#pragma once

/* Bytes that this user may still write on the disk that holds `folder`. */
double host_disk_free(const char *folder);

/* The percentage left, or 100 while no battery is discharging. `supplies` is /sys/class/power_supply. */
double host_battery(const char *supplies);
