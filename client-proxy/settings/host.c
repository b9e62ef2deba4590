#include "client-proxy/settings/host.h"

#include <glib.h>
#include <math.h>
#include <stdbool.h>
#include <sys/statvfs.h>

double host_disk_free(const char *folder)
{
	struct statvfs disk;
	return statvfs(folder, &disk) ? NAN : (double)disk.f_bavail * (double)disk.f_frsize;
}

static char *attribute(const char *supply, const char *name)
{
	g_autofree char *path = g_build_filename(supply, name, NULL);
	char *text = NULL;
	return g_file_get_contents(path, &text, NULL, NULL) ? g_strstrip(text) : NULL;
}

static bool says(const char *supply, const char *name, const char *value)
{
	g_autofree char *text = attribute(supply, name);
	return !g_strcmp0(text, value);
}

double host_battery(const char *supplies)
{
	g_autoptr(GDir) folder = g_dir_open(supplies, 0, NULL);
	double sum = 0;
	unsigned count = 0;
	bool discharging = false;
	for (const char *name; folder && (name = g_dir_read_name(folder));) {
		g_autofree char *supply = g_build_filename(supplies, name, NULL);
		/* A mouse's battery has the scope "Device". */
		if (!says(supply, "type", "Battery") || says(supply, "scope", "Device"))
			continue;
		g_autofree char *capacity = attribute(supply, "capacity");
		if (!capacity)
			continue;
		sum += g_ascii_strtod(capacity, NULL);
		count++;
		discharging |= says(supply, "status", "Discharging");
	}
	if (!count)
		return NAN;
	return discharging ? sum / count : 100;
}
