#include "pump/export/export_identity.h"

#include <fcntl.h>
#include <inttypes.h>
#include <sodium.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

/* Takes `text`. The hash is keyed, so that the machine's id cannot be told from it. Never 0. */
static uint64_t hash_text(char *text)
{
	static const char key[] = "stagefs export identity";
	uint8_t hash[crypto_generichash_BYTES_MIN];
	crypto_generichash(hash, sizeof hash, (const uint8_t *)text, strlen(text), (const uint8_t *)key,
			   sizeof key);
	g_free(text);
	struct reader in = wire_reader(hash, sizeof hash);
	return wire_get_u64(&in) | 1;
}

struct export_identity export_identify(const char *path)
{
	g_autofree char *machine_id = NULL;
	bool has_id = g_file_get_contents("/etc/machine-id", &machine_id, NULL, NULL) &&
		      strlen(g_strstrip(machine_id)) == 32;
	struct statx folder = {0};
	if (statx(AT_FDCWD, path, 0, STATX_INO | STATX_BTIME, &folder))
		return (struct export_identity){0};
	/* A cloned machine often keeps its id, but hardly its name as well. */
	return (struct export_identity){
		.place = hash_text(
			g_strdup_printf("%s %s %s", has_id ? machine_id : "", g_get_host_name(), path)),
		.folder = hash_text(g_strdup_printf(
			"%" PRIu64 " %" PRId64 ".%" PRIu32 " %u", (uint64_t)folder.stx_ino,
			(int64_t)folder.stx_btime.tv_sec, folder.stx_btime.tv_nsec, geteuid())),
	};
}
