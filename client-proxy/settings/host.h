/* Reads the laptop's free disk space and battery level, for rules. Both return NAN if it is unknown. */
#pragma once

/* Bytes that this user may still write on the disk that holds `folder`. */
double host_disk_free(const char *folder);

/* The percentage left, or 100 while no battery is discharging. `supplies` is /sys/class/power_supply. */
double host_battery(const char *supplies);
