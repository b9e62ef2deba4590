/*
 * The history as it is stored and sent, in wire.h's encoding: u32 magic, u32 version, then one zstd
 * frame. That holds u8 count of roles and a string for each, then records to the end: string path,
 * u64 time, u64 time before, u32 sweep, u8 count of stamps, and for each u8 role and u64 time.
 */
#include <errno.h>
#include <zstd.h>

#include "common/base/log.h"
#include "common/proto/protocol.h"
#include "predict/history_private.h"

enum { MAGIC = 0x53464849, UNPACKED_MAX = 2 * HISTORY_BYTES_MAX };

static void put_record(GByteArray *out, const struct record *record)
{
	wire_put_string(out, record->path);
	wire_put_u64(out, record->time);
	wire_put_u64(out, record->before);
	wire_put_u32(out, record->sweep);
	wire_put_u8(out, record->stamp_count);
	for (unsigned i = 0; i < record->stamp_count; i++) {
		wire_put_u8(out, record->stamps[i].role);
		wire_put_u64(out, record->stamps[i].time);
	}
}

static GBytes *export_best(const struct history *history, int count)
{
	g_autoptr(GByteArray) plain = g_byte_array_new();
	wire_put_u8(plain, history->roles->len);
	for (guint i = 0; i < history->roles->len; i++)
		wire_put_string(plain, history->roles->pdata[i]);
	int skipped = g_sequence_get_length(history->records) - count;
	for (GSequenceIter *at = g_sequence_get_iter_at_pos(history->records, skipped);
	     !g_sequence_iter_is_end(at); at = g_sequence_iter_next(at))
		put_record(plain, g_sequence_get(at));

	GByteArray *out = g_byte_array_new();
	wire_put_u32(out, MAGIC);
	wire_put_u32(out, HISTORY_VERSION);
	guint head = out->len;
	g_byte_array_set_size(out, head + ZSTD_compressBound(plain->len));
	ZSTD_CCtx *packer = ZSTD_createCCtx();
	ZSTD_CCtx_setParameter(packer, ZSTD_c_compressionLevel, 1);
	ZSTD_CCtx_setParameter(packer, ZSTD_c_checksumFlag, 1);
	size_t packed = ZSTD_compress2(packer, out->data + head, out->len - head, plain->data, plain->len);
	ZSTD_freeCCtx(packer);
	if (ZSTD_isError(packed))
		g_error("cannot compress the history: %s", ZSTD_getErrorName(packed));
	return g_byte_array_free_to_bytes(g_byte_array_set_size(out, head + packed));
}

GBytes *history_export(const struct history *history, size_t max)
{
	for (int count = g_sequence_get_length(history->records);; count = count * 3 / 4) {
		GBytes *bytes = export_best(history, count);
		if (g_bytes_get_size(bytes) <= max || !count)
			return bytes;
		g_bytes_unref(bytes);
	}
}

static int64_t get_time(struct reader *in, int64_t now)
{
	uint64_t time = wire_get_u64(in);
	return (int64_t)MIN(time, (uint64_t)now);
}

/* With no `history`, it only checks. */
static bool read_records(struct history *history, struct reader in, int64_t now)
{
	int roles[HISTORY_ROLES_MAX + 1] = {0};
	unsigned role_count = wire_get_u8(&in);
	for (unsigned i = 0; i < role_count; i++) {
		const char *name = wire_get_string(&in, ROLE_NAME_MAX);
		roles[i] = history ? history_role(history, name) : -1;
	}
	while (wire_more(&in)) {
		struct stamp stamps[HISTORY_ROLES_MAX];
		struct record use = {.path = (char *)wire_get_string(&in, PATH_LENGTH_MAX), .stamps = stamps};
		wire_require(&in, *use.path && path_is_valid(use.path));
		use.time = get_time(&in, now);
		use.before = get_time(&in, now);
		use.sweep = wire_get_u32(&in);
		for (unsigned left = wire_get_u8(&in); left; left--) {
			unsigned role = wire_get_u8(&in);
			int64_t time = get_time(&in, now);
			wire_require(&in, role < role_count);
			if (roles[role] >= 0)
				stamps[use.stamp_count++] = (struct stamp){time, roles[role]};
		}
		if (history) {
			history_fold(history, &use);
			history_trim(history);
		}
	}
	return wire_done(&in);
}

int history_merge(struct history *history, const void *data, size_t size, int64_t now, char **why)
{
	struct reader in = wire_reader(data, size);
	wire_require(&in, wire_get_u32(&in) == MAGIC);
	uint32_t version = wire_get_u32(&in);
	if (version > HISTORY_VERSION)
		return fail(why, -EPROTONOSUPPORT, "it was written by a newer stagefs; upgrade this one");
	unsigned long long expected = version ? ZSTD_getFrameContentSize(in.data, in.left) : 0;
	if (!expected || expected > UNPACKED_MAX)
		return fail(why, -EINVAL, "it is damaged");
	g_autofree void *plain = g_malloc(expected);
	struct reader records = wire_reader(plain, expected);
	if (ZSTD_decompress(plain, expected, in.data, in.left) != expected ||
	    !read_records(NULL, records, now))
		return fail(why, -EINVAL, "it is damaged");
	read_records(history, records, now);
	return 0;
}
