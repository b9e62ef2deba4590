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
	uint64_t size, reserved, first_serial;
	GByteArray *manifest; /* NULL once it is read */
	struct upload_entry *entries;
	uint32_t count, index, offset;
	int fd;
	bool has_reservation;
};

struct stage_upload *upload_new(struct disk *disk, struct tenant *tenant, const uint8_t *digest,
				uint64_t size)
{
	struct stage_upload *upload = g_aligned_alloc0(1, sizeof *upload, _Alignof(struct stage_upload));
	upload->disk = disk;
	upload->tenant = tenant;
	upload->id = tenant_session(tenant)->id;
	upload->size = size;
	upload->manifest = g_byte_array_new();
	upload->fd = -1;
	memcpy(upload->digest, digest, DIGEST_SIZE);
	randombytes_buf(&upload->first_serial, sizeof upload->first_serial);
	return upload;
}

void upload_free(struct stage_upload *upload)
{
	close_fd(&upload->fd);
	for (uint32_t i = 0; upload->has_reservation && i < upload->count; i++) {
		if (upload->entries[i].state == ENTRY_TEMPORARY)
			disk_remove_temporary(upload->disk, upload->id, upload->first_serial + i);
		if (upload->entries[i].state == ENTRY_PUBLISHED)
			disk_remove_blob(upload->disk, upload->id, upload->entries[i].name.hash);
	}
	if (upload->has_reservation)
		tenant_finish_upload(upload->tenant, upload->reserved, (struct disk_usage){0});
	if (upload->manifest)
		g_byte_array_unref(upload->manifest);
	g_free(upload->entries);
	g_aligned_free(upload);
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

static int reserve(struct stage_upload *upload)
{
	for (uint32_t i = 0; i < upload->count; i++) {
		struct upload_entry *entry = &upload->entries[i];
		if (disk_blob_size(upload->disk, upload->id, entry->name.hash))
			entry->state = ENTRY_PRESENT;
		else
			upload->reserved += surrogate_charge(entry->name.size);
	}
	int error = tenant_reserve(upload->tenant, upload->reserved);
	upload->has_reservation = !error;
	return error;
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
	if (!error)
		error = reserve(upload);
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

int upload_take(struct stage_upload *upload, const uint8_t *data, size_t size)
{
	if (tenant_has_ended(upload->tenant))
		return -ENOKEY;
	while (size) {
		ssize_t taken =
			upload->manifest ? take_manifest(upload, data, size) : take_blob(upload, data, size);
		if (taken < 0)
			return (int)taken;
		data += taken;
		size -= taken;
	}
	return 0;
}

int upload_commit(struct stage_upload *upload)
{
	if (tenant_has_ended(upload->tenant))
		return -ENOKEY;
	if (upload->manifest || upload->index < upload->count)
		return -EBADMSG;
	struct disk_usage added = {0};
	for (uint32_t i = 0; i < upload->count; i++) {
		struct upload_entry *entry = &upload->entries[i];
		/* Another request may have stored or deleted the same blob since the manifest came. */
		if (disk_blob_size(upload->disk, upload->id, entry->name.hash)) {
			if (entry->state == ENTRY_TEMPORARY)
				disk_remove_temporary(upload->disk, upload->id, upload->first_serial + i);
			entry->state = ENTRY_PRESENT;
			continue;
		}
		if (entry->state == ENTRY_PRESENT)
			return -EBUSY;
		int error =
			disk_publish(upload->disk, upload->id, upload->first_serial + i, entry->name.hash);
		if (error)
			return disk_error(error);
		entry->state = ENTRY_PUBLISHED;
		added.bytes += surrogate_charge(entry->name.size);
		added.blobs++;
	}
	upload->has_reservation = false;
	tenant_finish_upload(upload->tenant, upload->reserved, added);
	return 0;
}
