#include "surrogate/store/lease_file.h"

#include <errno.h>
#include <fcntl.h>
#include <sodium.h>
#include <string.h>
#include <unistd.h>

#include "common/base/clock.h"
#include "common/base/files.h"
#include "common/base/log.h"

#define FILE_NAME "stagefs-leases"
#define OPEN_FLAGS (O_NOFOLLOW | O_NONBLOCK | O_CLOEXEC)
#define DOWNTIME_MAX (365 * DAY)
#define TIME_MAX (INT64_C(1) << 61) /* stored times and sizes stay below it, so that sums cannot overflow */

enum {
	VERSION = 1,
	SLOT_SIZE = 128,
	CHECKSUM_SIZE = 8,
	CONTENT_SIZE = SLOT_SIZE - CHECKSUM_SIZE,
	GROWTH = 32 * SLOT_SIZE, /* a sync costs more when the file has grown */
	SLOTS_MAX = 2 * 65536	 /* --clients, and as many that have just ended */
};

static const char MAGIC[16] = "stagefs leases\n";

/*
 * Times are stored by two clocks that go on from one run to the next. The lease clock counts the time that
 * the surrogate was down, and the running clock does not.
 */
struct lease_file {
	struct disk *disk;
	GByteArray *image; /* what the file should hold: the header, and then the slots */
	size_t leases;	   /* slots in use */
	bool intact;	   /* the file on disk matches the image */
	bool failing;
	uint8_t secret[LEASE_SECRET_SIZE];
	struct clock_reading opened;
	int64_t last_written;
	int64_t lease_offset, running_offset; /* add to clock_now to get the two clocks */
};

int64_t time_between(const struct clock_reading *before, const struct clock_reading *after)
{
	bool same_boot = !sodium_is_zero(after->boot, sizeof after->boot) &&
			 memcmp(before->boot, after->boot, sizeof after->boot) == 0;
	int64_t start = same_boot ? before->uptime : before->wall,
		end = same_boot ? after->uptime : after->wall;
	uint64_t passed = (uint64_t)end - (uint64_t)start;
	return passed <= DOWNTIME_MAX ? (int64_t)passed : 0;
}

static struct clock_reading read_clocks(void)
{
	struct clock_reading now = {.uptime = clock_now(), .wall = clock_wall()};
	g_autofree char *boot = boot_id();
	if (!g_str_equal(boot, "unknown"))
		crypto_generichash(now.boot, sizeof now.boot, (const uint8_t *)boot, strlen(boot), NULL, 0);
	return now;
}

static void checksum(const uint8_t *content, uint8_t *sum)
{
	uint8_t hash[crypto_generichash_BYTES];
	crypto_generichash(hash, sizeof hash, content, CONTENT_SIZE, NULL, 0);
	memcpy(sum, hash, CHECKSUM_SIZE);
}

static bool is_sound(const uint8_t *block)
{
	uint8_t sum[CHECKSUM_SIZE];
	checksum(block, sum);
	return memcmp(sum, block + CONTENT_SIZE, sizeof sum) == 0;
}

static void fill_block(uint8_t *block, const GByteArray *content)
{
	memset(block, 0, SLOT_SIZE);
	memcpy(block, content->data, content->len);
	checksum(block, block + CONTENT_SIZE);
}

static size_t offset_of(uint32_t slot)
{
	return ((size_t)slot + 1) * SLOT_SIZE;
}

static int64_t get_time(struct reader *in)
{
	int64_t time = (int64_t)wire_get_u64(in);
	return CLAMP(time, -TIME_MAX, TIME_MAX);
}

static void put_header(struct lease_file *file)
{
	g_autoptr(GByteArray) out = g_byte_array_sized_new(SLOT_SIZE);
	int64_t now = clock_now();
	wire_put_raw(out, MAGIC, sizeof MAGIC);
	wire_put_u32(out, VERSION);
	wire_put_raw(out, file->secret, sizeof file->secret);
	wire_put_raw(out, file->opened.boot, sizeof file->opened.boot);
	wire_put_u64(out, now);
	wire_put_u64(out, clock_wall());
	wire_put_u64(out, now + file->lease_offset);
	wire_put_u64(out, now + file->running_offset);
	fill_block(file->image->data, out);
}

static int get_header(struct lease_file *file)
{
	const GByteArray *image = file->image;
	if (image->len < SLOT_SIZE || memcmp(image->data, MAGIC, sizeof MAGIC) != 0 || !is_sound(image->data))
		return -EUCLEAN;
	struct reader in = wire_reader(image->data + sizeof MAGIC, CONTENT_SIZE - sizeof MAGIC);
	if (wire_get_u32(&in) != VERSION)
		return -EPROTONOSUPPORT;
	struct clock_reading written;
	wire_get_raw(&in, file->secret, sizeof file->secret);
	wire_get_raw(&in, written.boot, sizeof written.boot);
	written.uptime = get_time(&in);
	file->last_written = written.wall = get_time(&in);
	file->lease_offset = get_time(&in) + time_between(&written, &file->opened) - file->opened.uptime;
	file->running_offset = get_time(&in) - file->opened.uptime;
	return 0;
}

static void put_record(struct lease_file *file, const struct lease_record *record)
{
	size_t offset = offset_of(record->slot), length = file->image->len;
	if (length < offset + SLOT_SIZE) {
		g_byte_array_set_size(file->image, (offset / GROWTH + 1) * GROWTH);
		memset(file->image->data + length, 0, file->image->len - length);
	}
	uint8_t *block = file->image->data + offset;
	file->leases -= !sodium_is_zero(block, SLOT_SIZE);
	memset(block, 0, SLOT_SIZE);
	if (record->ended)
		return;
	g_autoptr(GByteArray) out = g_byte_array_sized_new(SLOT_SIZE);
	wire_put_raw(out, record->id, sizeof record->id);
	wire_put_raw(out, record->key, sizeof record->key);
	wire_put_raw(out, record->origin.bytes, sizeof record->origin.bytes);
	for (size_t i = 0; i < SENDERS; i++)
		wire_put_u64(out, record->ceilings[i]);
	wire_put_u64(out, record->renewed + file->lease_offset);
	wire_put_u64(out, record->heard + file->running_offset);
	wire_put_u64(out, record->usage.bytes);
	wire_put_u64(out, record->usage.blobs);
	wire_put_u64(out, record->usage.shared);
	fill_block(block, out);
	file->leases++;
}

bool lease_file_get(const struct lease_file *file, uint32_t slot, struct lease_record *record)
{
	if (offset_of(slot) >= file->image->len)
		return false;
	const uint8_t *block = file->image->data + offset_of(slot);
	struct reader in = wire_reader(block, CONTENT_SIZE);
	*record = (struct lease_record){.slot = slot, .ended = sodium_is_zero(block, SLOT_SIZE)};
	wire_get_raw(&in, record->id, sizeof record->id);
	wire_get_raw(&in, record->key, sizeof record->key);
	wire_get_raw(&in, record->origin.bytes, sizeof record->origin.bytes);
	for (size_t i = 0; i < SENDERS; i++)
		record->ceilings[i] = wire_get_u64(&in);
	int64_t renewed = get_time(&in) - file->lease_offset, heard = get_time(&in) - file->running_offset;
	/* A power cut can leave a slot that is newer than the header. */
	record->renewed = MIN(renewed, file->opened.uptime);
	record->heard = MIN(heard, file->opened.uptime);
	record->usage.bytes = wire_get_u64(&in);
	record->usage.blobs = wire_get_u64(&in);
	record->usage.shared = wire_get_u64(&in);
	if (record->usage.shared > record->usage.bytes)
		record->usage.shared = 0;
	return true;
}

/* Keeps what it could read before an I/O error. */
static int read_image(struct lease_file *file)
{
	auto_fd fd = openat(disk_folder(file->disk), FILE_NAME, O_RDONLY | OPEN_FLAGS);
	if (fd < 0)
		return -errno;
	uint8_t piece[32 * SLOT_SIZE];
	ssize_t got;
	do {
		got = read_at(fd, piece, sizeof piece, file->image->len);
		g_byte_array_append(file->image, piece, MAX(got, 0) / SLOT_SIZE * SLOT_SIZE);
	} while (got == sizeof piece && file->image->len < offset_of(SLOTS_MAX));
	file->intact = got >= 0;
	return 0;
}

static void drop_damaged_slots(struct lease_file *file)
{
	size_t damaged = 0;
	for (size_t at = offset_of(0); at < file->image->len; at += SLOT_SIZE) {
		uint8_t *block = file->image->data + at;
		if (is_sound(block)) {
			file->leases++;
		} else if (!sodium_is_zero(block, SLOT_SIZE)) {
			memset(block, 0, SLOT_SIZE);
			damaged++;
		}
	}
	if (damaged)
		log_line("%zu of the stored leases are damaged; their clients will stage again", damaged);
}

int lease_file_open(struct disk *disk, struct lease_file **opened, char **why)
{
	struct lease_file *file = g_new(struct lease_file, 1);
	*file = (struct lease_file){.disk = disk, .image = g_byte_array_new(), .opened = read_clocks()};
	int error = read_image(file);
	if (!error)
		error = get_header(file);
	if (error == -EUCLEAN)
		log_line(FILE_NAME " is damaged; clients will stage again");
	if (error == -EUCLEAN || error == -ENOENT) {
		file->intact = false;
		randombytes_buf(file->secret, sizeof file->secret);
		g_byte_array_set_size(file->image, SLOT_SIZE);
	} else if (error) {
		lease_file_close(file);
		if (error == -EPROTONOSUPPORT)
			return fail(
				why, error,
				FILE_NAME
				" in --dir was written by a newer stagefs; upgrade this one, or delete it");
		return fail(why, error, "cannot read " FILE_NAME " in --dir: %s; mend or delete it",
			    g_strerror(-error));
	}
	drop_damaged_slots(file);
	if (!file->leases)
		lease_file_remove(disk);
	*opened = file;
	return 0;
}

void lease_file_close(struct lease_file *file)
{
	sodium_memzero(file->image->data, file->image->len);
	g_byte_array_unref(file->image);
	g_free(file);
}

uint64_t lease_file_space_used(const struct lease_file *file)
{
	uint64_t used = 0;
	struct lease_record record;
	for (uint32_t slot = 0; lease_file_get(file, slot, &record); slot++)
		used += record.usage.bytes - record.usage.shared;
	return used;
}

const uint8_t *lease_file_secret(const struct lease_file *file)
{
	return file->secret;
}

int64_t lease_file_last_written(const struct lease_file *file)
{
	return file->last_written;
}

static int remove_durably(int folder)
{
	return unlinkat(folder, FILE_NAME, 0) && errno != ENOENT ? -errno : sync_files(&folder, 1);
}

void lease_file_remove(struct disk *disk)
{
	if (!faccessat(disk_folder(disk), FILE_NAME, F_OK, AT_SYMLINK_NOFOLLOW))
		remove_durably(disk_folder(disk));
}

static int write_slots(struct lease_file *file, const struct lease_record *records, size_t count,
		       size_t old_size)
{
	auto_fd fd = openat(disk_folder(file->disk), FILE_NAME, O_WRONLY | OPEN_FLAGS);
	int error = fd < 0 ? -errno : write_at(fd, file->image->data, SLOT_SIZE, 0);
	if (!error)
		error = write_at(fd, file->image->data + old_size, file->image->len - old_size, old_size);
	for (size_t i = 0; !error && i < count; i++) {
		size_t offset = offset_of(records[i].slot);
		error = write_at(fd, file->image->data + offset, SLOT_SIZE, offset);
	}
	return error ? error : fdatasync(fd) ? -errno : 0;
}

static int write_whole(struct lease_file *file)
{
	int folder = disk_folder(file->disk);
	unlinkat(folder, FILE_NAME, 0);
	auto_fd fd = openat(folder, FILE_NAME, O_WRONLY | O_CREAT | O_EXCL | OPEN_FLAGS, 0600);
	int error = fd < 0 ? -errno : write_at(fd, file->image->data, file->image->len, 0);
	return error ? error : sync_files((int[]){fd, folder}, 2);
}

int lease_file_write(struct lease_file *file, const struct lease_record *records, size_t count)
{
	size_t old_size = file->image->len;
	put_header(file);
	for (size_t i = 0; i < count; i++)
		put_record(file, &records[i]);
	if (!file->leases) {
		file->intact = false;
		return remove_durably(disk_folder(file->disk));
	}
	int error = file->intact && !write_slots(file, records, count, old_size) ? 0 : write_whole(file);
	if (error && !file->failing)
		log_line("cannot write " FILE_NAME ": %s; a restart may lose the leases", g_strerror(-error));
	file->intact = !error;
	file->failing = error;
	return error ? remove_durably(disk_folder(file->disk)) : 0;
}
