#include "pump/volumes/records.h"

#include <inttypes.h>
#include <unistd.h>

#include "common/base/files.h"

#define FOLDER "volumes"
#define OLD_ROOT_FILE "root"

enum { FORMAT = 1, KEY_DIGITS = 16 };

static char *path_of(const char *export_state, uint64_t key)
{
	return g_strdup_printf("%s/" FOLDER "/%016" PRIx64, export_state, key);
}

void record_clear(struct volume_record *record)
{
	g_free(record->export_path);
	g_free(record->path);
	g_free(record->mount_point);
	*record = (struct volume_record){0};
}

void record_put(GByteArray *out, const struct volume_record *record)
{
	wire_put_u32(out, FORMAT);
	wire_put_u8(out, record->kind);
	wire_put_u64(out, record->version_key);
	wire_put_string(out, record->export_path);
	wire_put_u32(out, record->identity.type);
	wire_put_u64(out, record->identity.uuid);
	wire_put_u64(out, record->identity.folder);
	volume_info_put(out, &(struct volume_info){record->top.id, record->path, .traits = record->traits});
	wire_put_u64(out, record->probed);
	attr_put(out, &record->top);
	wire_put_string(out, record->mount_point);
	wire_put_u64(out, record->fingerprint);
}

static int record_get(struct reader *in, struct volume_record *record)
{
	struct volume_info info;
	if (wire_get_u32(in) > FORMAT)
		return -EPROTONOSUPPORT;
	record->kind = wire_get_u8(in);
	record->version_key = wire_get_u64(in);
	record->export_path = g_strdup(wire_get_string(in, PATH_LENGTH_MAX));
	record->identity.type = wire_get_u32(in);
	record->identity.uuid = wire_get_u64(in);
	record->identity.folder = wire_get_u64(in);
	volume_info_get(in, &info);
	record->path = g_strdup(info.path);
	record->traits = info.traits;
	record->probed = wire_get_u64(in);
	attr_get(in, &record->top);
	record->mount_point = g_strdup(wire_get_string(in, PATH_LENGTH_MAX));
	record->fingerprint = wire_get_u64(in);
	bool is_root = record->kind == KIND_ROOT;
	wire_require(in, record->kind <= KIND_SUBVOLUME && S_ISDIR(record->top.mode) &&
				 is_root == !record->key && is_root == !*record->path);
	return wire_done(in) ? 0 : -EUCLEAN;
}

int record_save(const char *export_state, const struct volume_record *record)
{
	g_autofree char *path = path_of(export_state, record->key);
	g_autofree char *folder = g_path_get_dirname(path);
	g_autoptr(GByteArray) bytes = g_byte_array_new();
	record_put(bytes, record);
	return g_mkdir_with_parents(folder, 0700) ? -errno : save_file(path, bytes->data, bytes->len);
}

int record_remove(const char *export_state, uint64_t key)
{
	g_autofree char *path = path_of(export_state, key);
	g_autofree char *old = g_build_filename(export_state, OLD_ROOT_FILE, NULL);
	if (!key)
		unlink(old);
	return unlink(path) ? -errno : 0;
}

bool record_exists(const char *export_state, uint64_t key)
{
	g_autofree char *path = path_of(export_state, key);
	return !access(path, F_OK) || errno != ENOENT;
}

int record_load(const char *export_state, uint64_t key, struct volume_record *record)
{
	g_autofree char *path = path_of(export_state, key), *bytes = NULL;
	size_t size;
	*record = (struct volume_record){.key = key};
	if (!g_file_get_contents(path, &bytes, &size, NULL))
		return -EUCLEAN;
	struct reader in = wire_reader(bytes, size);
	int error = record_get(&in, record);
	if (error)
		record_clear(record);
	return error;
}

GArray *records_list(const char *export_state)
{
	GArray *keys = g_array_new(FALSE, FALSE, sizeof(uint64_t));
	g_autofree char *folder = g_build_filename(export_state, FOLDER, NULL);
	g_autoptr(GDir) listing = g_dir_open(folder, 0, NULL);
	for (const char *name; listing && (name = g_dir_read_name(listing));) {
		char *end;
		uint64_t key = g_ascii_strtoull(name, &end, 16);
		if (!*end && end - name == KEY_DIGITS)
			g_array_append_val(keys, key);
	}
	return keys;
}

uint64_t records_old_fingerprint(const char *export_state, int *error)
{
	g_autofree char *path = g_build_filename(export_state, OLD_ROOT_FILE, NULL), *text = NULL;
	char *rest;
	if (!g_file_get_contents(path, &text, NULL, NULL))
		return 0;
	if (g_ascii_strtoull(text, &rest, 10) > 1)
		*error = -EPROTONOSUPPORT;
	return g_ascii_strtoull(rest, NULL, 10);
}
