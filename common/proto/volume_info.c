#include "common/proto/volume_info.h"

#include "common/base/clock.h"

enum { RECORD_MAX = 2 * PATH_LENGTH_MAX };

void volume_info_put(GByteArray *out, const struct volume_info *info)
{
	g_autoptr(GByteArray) record = g_byte_array_new();
	wire_put_u64(record, info->root);
	wire_put_string(record, info->path);
	wire_put_u8(record, info->state);
	wire_put_u32(record, info->traits.flags);
	wire_put_u32(record, info->traits.name_max);
	wire_put_u32(record, info->traits.target_max);
	wire_put_u32(record, info->traits.file_mode);
	wire_put_u32(record, info->traits.folder_mode);
	wire_put_u64(record, info->traits.time_step);
	wire_put_u64(record, info->traits.size_max);
	wire_put_u32(record, info->traits.xattr_room);
	wire_put_bytes(out, record->data, record->len);
}

void volume_info_get(struct reader *in, struct volume_info *info)
{
	size_t size;
	const uint8_t *bytes = wire_get_bytes(in, RECORD_MAX, &size);
	struct reader record = wire_reader(bytes, size);
	info->root = wire_get_u64(&record);
	info->path = wire_get_string(&record, PATH_LENGTH_MAX);
	info->state = wire_get_u8(&record);
	info->traits.flags = wire_get_u32(&record);
	info->traits.name_max = wire_get_u32(&record);
	info->traits.target_max = wire_get_u32(&record);
	info->traits.file_mode = wire_get_u32(&record) & ALLPERMS;
	info->traits.folder_mode = wire_get_u32(&record) & ALLPERMS;
	info->traits.time_step = (int64_t)wire_get_u64(&record);
	info->traits.size_max = wire_get_u64(&record);
	info->traits.xattr_room = wire_more(&record) ? wire_get_u32(&record) : 0;
	wire_require(in, !record.failed && info->root && path_is_valid(info->path) &&
				 info->traits.time_step >= 0 && info->traits.time_step <= DAY);
}

const char *volume_state_name(enum volume_state state)
{
	return state == VOLUME_PRESENT ? "present" : state == VOLUME_NOT_ANSWERING ? "not answering" : "away";
}

/* FAT, exFAT and SMB compare the upper case of each character by itself. */
bool names_match_ignoring_case(const char *a, const char *b)
{
	while (*a && *b && !((*a | *b) & 0x80))
		if (g_ascii_toupper(*a++) != g_ascii_toupper(*b++))
			return false;
	if (!g_utf8_validate(a, -1, NULL) || !g_utf8_validate(b, -1, NULL))
		return !g_ascii_strcasecmp(a, b);
	for (; *a && *b; a = g_utf8_next_char(a), b = g_utf8_next_char(b))
		if (g_unichar_toupper(g_utf8_get_char(a)) != g_unichar_toupper(g_utf8_get_char(b)))
			return false;
	return *a == *b;
}
