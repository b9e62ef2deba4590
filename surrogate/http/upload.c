#include "surrogate/http/upload.h"

#include <errno.h>
#include <sodium.h>
#include <string.h>

#include "common/base/files.h"
#include "common/proto/surrogate_auth.h"

enum entry_state {
	ENTRY_WANTED,
	ENTRY_PRESENT, /* stored before, as when a batch is sent again: checked, but not written or charged */
	ENTRY_TEMPORARY,
	ENTRY_PUBLISHED,
};

struct upload_entry {
	struct blob_name name;
	enum entry_state state;
};

struct stage_upload {
	crypto_generichash_state hash; /* of the blob that is arriving */
	struct disk *disk;
	struct tenant *tenant;
	const uint8_t *id;
	uint8_t digest[DIGEST_SIZE];
	uint64_t size, first_serial;
	struct disk_usage room, added;
	GByteArray *manifest; /* NULL once it is read */
	struct upload_entry *entries;
	uint32_t count, index, offset;
	int fd;
	unsigned disk_flags;
	bool has_reservation, found_damage;

	/* The call under way. */
	const uint8_t *piece; /* its blob data */
	size_t piece_size;
	int error;
	outcome_fn done;
	void *context;
};

struct stage_upload *upload_new(struct disk *disk, struct tenant *tenant, const uint8_t *digest,
				uint64_t size)
{
	struct stage_upload *upload = g_aligned_alloc0(1, sizeof *upload, _Alignof(struct stage_upload));
	upload->disk = disk;
	upload->tenant = tenant_ref(tenant);
	upload->disk_flags = tenant_disk_flags(tenant);
	upload->id = tenant_session(tenant)->id;
	upload->size = size;
	upload->manifest = g_byte_array_new();
	upload->fd = -1;
	memcpy(upload->digest, digest, DIGEST_SIZE);
	upload->first_serial = disk_new_serials(disk, STAGE_BLOBS_MAX);
	return upload;
}

static void remove_files(void *context)
{
	struct stage_upload *upload = context;
	close_fd(&upload->fd);
	for (uint32_t i = 0; i < upload->count; i++) {
		if (upload->entries[i].state == ENTRY_TEMPORARY)
			disk_remove_temporary(upload->disk, upload->id, upload->first_serial + i);
		if (upload->entries[i].state == ENTRY_PUBLISHED)
			disk_remove_blob(upload->disk, upload->id, upload->entries[i].name.hash,
					 &(struct disk_usage){0});
	}
}

static void end_call(void *context);

static void release(void *context)
{
	struct stage_upload *upload = context;
	upload->has_reservation = false;
	tenant_release(upload->tenant, upload->room);
	end_call(upload);
}

static void end_call(void *context)
{
	struct stage_upload *upload = context;
	if (upload->error && upload->has_reservation)
		tenant_run(upload->tenant, JOB_CHANGE, remove_files, release, upload);
	else
		upload->done(upload->context, upload->error);
}

static void free_now(void *context, G_GNUC_UNUSED int error)
{
	struct stage_upload *upload = context;
	tenant_unref(upload->tenant);
	if (upload->manifest)
		g_byte_array_unref(upload->manifest);
	g_free(upload->entries);
	g_aligned_free(upload);
}

void upload_free(struct stage_upload *upload)
{
	upload->error = -ECANCELED;
	upload->done = free_now;
	upload->context = upload;
	end_call(upload);
}

static int parse_manifest(struct stage_upload *upload, const GByteArray *manifest)
{
	uint8_t digest[DIGEST_SIZE];
	crypto_generichash(digest, sizeof digest, manifest->data, manifest->len, NULL, 0);
	if (memcmp(digest, upload->digest, sizeof digest) != 0)
		return -EPERM;
	struct reader in = wire_reader(manifest->data, manifest->len);
	uint64_t total = 0;
	upload->count = wire_get_u32(&in);
	upload->entries = g_new0(struct upload_entry, upload->count);
	for (uint32_t i = 0; i < upload->count; i++) {
		struct blob_name *name = &upload->entries[i].name;
		wire_get_raw(&in, name->hash, BLOB_HASH_SIZE);
		name->size = wire_get_u32(&in);
		wire_require(&in, name->size > 0);
		total += name->size;
		if (name->size > BLOB_MAX || total > STAGE_BYTES_MAX)
			return -EMSGSIZE;
	}
	return wire_done(&in) && manifest->len + total == upload->size ? 0 : -EBADMSG;
}

/* This and the next return how many bytes they took, or an error. */
static ssize_t take_manifest(struct stage_upload *upload, const uint8_t *data, size_t size)
{
	GByteArray *manifest = upload->manifest;
	size_t taken = MIN(size, sizeof(uint32_t) - MIN(manifest->len, sizeof(uint32_t)));
	wire_put_raw(manifest, data, taken);
	struct reader in = wire_reader(manifest->data, manifest->len);
	uint32_t count = wire_get_u32(&in);
	if (in.failed)
		return (ssize_t)taken;
	if (count > STAGE_BLOBS_MAX)
		return -EMSGSIZE;
	size_t missing = count * MANIFEST_ENTRY_SIZE - in.left, more = MIN(size - taken, missing);
	wire_put_raw(manifest, data + taken, more);
	if (more < missing)
		return (ssize_t)size;
	int error = parse_manifest(upload, manifest);
	g_clear_pointer(&upload->manifest, g_byte_array_unref);
	return error ? error : (ssize_t)(taken + more);
}

/* Maps the disk's errors, so that its EDQUOT or EPERM is not reported as the client's fault. */
static int disk_error(int error)
{
	return error == -ENOSPC || error == -EDQUOT || error == -EFBIG ? -ENOSPC : -EIO;
}

static ssize_t take_blob(struct stage_upload *upload, const uint8_t *data, size_t size)
{
	if (upload->index == upload->count)
		return -EBADMSG;
	struct upload_entry *entry = &upload->entries[upload->index];
	if (!upload->offset)
		crypto_generichash_init(&upload->hash, NULL, 0, BLOB_HASH_SIZE);
	if (entry->state == ENTRY_WANTED) {
		upload->fd =
			disk_create_temporary(upload->disk, upload->id, upload->first_serial + upload->index);
		if (upload->fd < 0)
			return disk_error(upload->fd);
		entry->state = ENTRY_TEMPORARY;
	}
	size = MIN(size, entry->name.size - upload->offset);
	int error = entry->state == ENTRY_TEMPORARY ? write_at(upload->fd, data, size, upload->offset) : 0;
	if (error)
		return disk_error(error);
	crypto_generichash_update(&upload->hash, data, size);
	upload->offset += size;
	if (upload->offset < entry->name.size)
		return (ssize_t)size;

	uint8_t hash[BLOB_HASH_SIZE];
	crypto_generichash_final(&upload->hash, hash, sizeof hash);
	close_fd(&upload->fd);
	upload->index++;
	upload->offset = 0;
	return memcmp(hash, entry->name.hash, sizeof hash) == 0 ? (ssize_t)size : -EPERM;
}

static void write_piece(void *context)
{
	struct stage_upload *upload = context;
	for (size_t at = 0; at < upload->piece_size && !upload->error;) {
		ssize_t taken = take_blob(upload, upload->piece + at, upload->piece_size - at);
		upload->error = (int)MIN(taken, 0);
		at += MAX(taken, 0);
	}
}

static void find_present(void *context)
{
	struct stage_upload *upload = context;
	for (uint32_t i = 0; i < upload->count; i++) {
		struct upload_entry *entry = &upload->entries[i];
		ssize_t size = disk_find_blob(upload->disk, upload->id, entry->name.hash, upload->disk_flags);
		upload->found_damage |= size == -EUCLEAN;
		if (size > 0)
			entry->state = ENTRY_PRESENT;
		else
			upload->room.bytes += surrogate_charge(entry->name.size);
	}
}

static void reserve(void *context)
{
	struct stage_upload *upload = context;
	upload->error = tenant_reserve(upload->tenant, upload->room);
	upload->has_reservation = !upload->error;
	if (upload->error == -EAGAIN)
		tenant_wait(upload->tenant, reserve, upload);
	else if (upload->error)
		end_call(upload);
	else
		tenant_run(upload->tenant, JOB_WRITE, write_piece, end_call, upload);
}

static void on_found(void *context)
{
	struct stage_upload *upload = context;
	if (upload->found_damage)
		tenant_note_lost_blob(upload->tenant, -EUCLEAN);
	reserve(upload);
}

static void begin_call(struct stage_upload *upload, outcome_fn done, void *context)
{
	upload->done = done;
	upload->context = context;
	upload->error = tenant_has_ended(upload->tenant) ? -ENOKEY : 0;
}

void upload_take(struct stage_upload *upload, const uint8_t *data, size_t size, outcome_fn done,
		 void *context)
{
	begin_call(upload, done, context);
	ssize_t taken = upload->manifest && !upload->error ? take_manifest(upload, data, size) : 0;
	if (taken < 0)
		upload->error = (int)taken;
	if (upload->error || upload->manifest) {
		tenant_run(upload->tenant, JOB_WRITE, NULL, end_call, upload);
		return;
	}
	upload->piece_size = size - taken;
	upload->piece = data + taken;
	if (upload->has_reservation)
		tenant_run(upload->tenant, JOB_WRITE, write_piece, end_call, upload);
	else
		tenant_run(upload->tenant, JOB_WRITE, find_present, on_found, upload);
}

static int publish_entry(struct stage_upload *upload, uint32_t index)
{
	struct upload_entry *entry = &upload->entries[index];
	/* Another request may have stored or deleted the same blob since the manifest came. */
	if (disk_find_blob(upload->disk, upload->id, entry->name.hash, 0) > 0) {
		if (entry->state == ENTRY_TEMPORARY)
			disk_remove_temporary(upload->disk, upload->id, upload->first_serial + index);
		entry->state = ENTRY_PRESENT;
		return 0;
	}
	if (entry->state == ENTRY_PRESENT)
		return -EBUSY;
	int error = disk_publish(upload->disk, upload->id, upload->first_serial + index, entry->name.hash);
	if (error)
		return disk_error(error);
	entry->state = ENTRY_PUBLISHED;
	disk_usage_add(&upload->added,
		       (struct disk_usage){.bytes = surrogate_charge(entry->name.size), .blobs = 1});
	return 0;
}

static void publish(void *context)
{
	struct stage_upload *upload = context;
	for (uint32_t i = 0; i < upload->count && !upload->error; i++)
		upload->error = publish_entry(upload, i);
	if (upload->error)
		remove_files(upload);
}

static void on_published(void *context)
{
	struct stage_upload *upload = context;
	tenant_account(upload->tenant, upload->added, upload->error ? upload->added : (struct disk_usage){0});
	release(upload);
}

void upload_commit(struct stage_upload *upload, outcome_fn done, void *context)
{
	begin_call(upload, done, context);
	if (!upload->error && (upload->manifest || upload->index < upload->count))
		upload->error = -EBADMSG;
	if (upload->error)
		tenant_run(upload->tenant, JOB_WRITE, NULL, end_call, upload);
	else
		tenant_run(upload->tenant, JOB_CHANGE, publish, on_published, upload);
}
