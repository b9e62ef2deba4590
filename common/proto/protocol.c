#include "common/proto/protocol.h"

#include <sodium.h>
#include <string.h>

#include "common/base/ranges.h"
#include "common/proto/xattrs.h"

static bool component_is_valid(const char *name, size_t length)
{
	return length && length <= NAME_LENGTH_MAX && (length > 2 || strncmp(name, "..", length) != 0);
}

bool name_is_valid(const char *name)
{
	return !strchr(name, '/') && component_is_valid(name, strlen(name));
}

bool path_is_valid(const char *path)
{
	if (!*path)
		return true;
	for (;;) {
		size_t length = strcspn(path, "/");
		if (!component_is_valid(path, length))
			return false;
		if (!path[length])
			return true;
		path += length + 1;
	}
}

void attr_put(GByteArray *out, const struct attr *attr)
{
	wire_put_u64(out, attr->id);
	if (!attr->id)
		return;
	wire_put_u64(out, attr->version);
	wire_put_u32(out, attr->mode);
	wire_put_u32(out, attr->nlink);
	wire_put_u64(out, attr->size);
	wire_put_u64(out, attr->blocks);
	wire_put_u64(out, attr->atime);
	wire_put_u64(out, attr->mtime);
	wire_put_u64(out, attr->ctime);
	wire_put_u8(out, attr->flags);
	if (S_ISLNK(attr->mode))
		wire_put_string(out, attr->target);
}

static uint64_t get_size(struct reader *in)
{
	uint64_t size = wire_get_u64(in);
	wire_require(in, size <= INT64_MAX);
	return size;
}

void attr_get(struct reader *in, struct attr *attr)
{
	*attr = (struct attr){.id = wire_get_u64(in), .target = ""};
	if (!attr->id)
		return;
	attr->version = wire_get_u64(in);
	attr->mode = wire_get_u32(in);
	attr->nlink = wire_get_u32(in);
	attr->size = get_size(in);
	attr->blocks = get_size(in);
	attr->atime = (int64_t)wire_get_u64(in);
	attr->mtime = (int64_t)wire_get_u64(in);
	attr->ctime = (int64_t)wire_get_u64(in);
	attr->flags = wire_get_u8(in);
	if (S_ISLNK(attr->mode))
		attr->target = wire_get_string(in, TARGET_LENGTH_MAX);
}

uint64_t entry_digest(const char *name, const struct attr *attr)
{
	static const uint8_t key[crypto_shorthash_KEYBYTES] = "stagefs listing";
	struct {
		uint64_t id, version, mode;
		char name[NAME_LENGTH_MAX + 1];
	} entry;
	entry.id = GUINT64_TO_BE(attr->id);
	entry.version = S_ISDIR(attr->mode) ? 0 : GUINT64_TO_BE(attr->version);
	entry.mode = GUINT64_TO_BE((uint64_t)attr->flags << 32 | attr->mode);
	size_t length = strnlen(name, NAME_LENGTH_MAX);
	memcpy(entry.name, name, length);
	uint64_t digest;
	crypto_shorthash((uint8_t *)&digest, (const uint8_t *)&entry, 3 * sizeof(uint64_t) + length, key);
	return GUINT64_FROM_BE(digest);
}

uint64_t hash_bytes(const void *data, size_t size)
{
	static const uint8_t key[crypto_shorthash_KEYBYTES] = "stagefs inodes.";
	uint64_t hash;
	crypto_shorthash((uint8_t *)&hash, data, size, key);
	return MAX(GUINT64_FROM_LE(hash), ROOT_ID + 1);
}

uint64_t hash_numbers(uint64_t a, uint64_t b, uint64_t c, uint64_t d)
{
	uint64_t numbers[] = {GUINT64_TO_LE(a), GUINT64_TO_LE(b), GUINT64_TO_LE(c), GUINT64_TO_LE(d)};
	return hash_bytes(numbers, sizeof numbers);
}

uint64_t path_id(const char *path, uint32_t mode)
{
	return hash_numbers(hash_bytes(path, strlen(path)), 0, 0, mode & S_IFMT);
}

uint64_t file_version(uint64_t inode_key, const struct attr *attr)
{
	return hash_numbers(inode_key, attr->size, attr->mtime, attr->ctime);
}

uint32_t mode_after_chmod(uint32_t old, uint32_t wanted)
{
	uint32_t allowed = S_ISDIR(old) ? ALLPERMS : ACCESSPERMS | S_ISVTX | (old & (S_ISUID | S_ISGID));
	return (old & S_IFMT) | (wanted & allowed);
}

uint32_t mode_after_write(uint32_t mode)
{
	return S_ISDIR(mode) ? mode : mode & ~(S_ISUID | S_ISGID);
}

bool is_all_zeroes(const void *data, size_t size)
{
	const uint8_t *bytes = data;
	return !size || (!bytes[0] && !memcmp(bytes, bytes + 1, size - 1));
}

/* A sparse file may have millions of chunks of zeroes, so their digest is computed only once. */
void chunk_digest(const void *data, size_t size, uint8_t digest[CHUNK_DIGEST_SIZE])
{
	static _Thread_local uint8_t of_zeroes[CHUNK_DIGEST_SIZE];
	static _Thread_local bool is_known;
	if (size != CHUNK_SIZE || !is_all_zeroes(data, size)) {
		crypto_generichash(digest, CHUNK_DIGEST_SIZE, data, size, NULL, 0);
		return;
	}
	if (!is_known)
		crypto_generichash(of_zeroes, CHUNK_DIGEST_SIZE, data, size, NULL, 0);
	is_known = true;
	memcpy(digest, of_zeroes, CHUNK_DIGEST_SIZE);
}

void listing_put(GByteArray *out, const struct listing *listing)
{
	wire_put_u64(out, listing->id);
	wire_put_u32(out, listing->error);
	wire_put_u8(out, listing->flags);
	wire_put_u32(out, listing->ttl_ms);
	attr_put(out, &listing->self);
}

void listing_get(struct reader *in, struct listing *listing)
{
	listing->id = wire_get_u64(in);
	listing->error = wire_get_u32(in);
	listing->flags = wire_get_u8(in);
	listing->ttl_ms = wire_get_u32(in);
	attr_get(in, &listing->self);
}

void result_put(GByteArray *out, const struct result *result)
{
	wire_put_u64(out, result->change);
	attr_put(out, &result->subject);
	attr_put(out, &result->victim);
	attr_put(out, &result->from_folder);
	attr_put(out, &result->to_folder);
}

void result_get(struct reader *in, struct result *result)
{
	result->change = wire_get_u64(in);
	attr_get(in, &result->subject);
	attr_get(in, &result->victim);
	attr_get(in, &result->from_folder);
	attr_get(in, &result->to_folder);
}

bool callback_has_result(const struct callback *callback)
{
	return callback->kind == CALLBACK_APPLIED || callback->kind == CALLBACK_TORN;
}

void callback_put(GByteArray *out, const struct callback *callback)
{
	wire_put_u8(out, callback->kind | callback->hints);
	if (callback_has_result(callback)) {
		result_put(out, &callback->result);
		return;
	}
	wire_put_u64(out, callback->folder);
	if (callback->kind == CALLBACK_ENTRY || callback->kind == CALLBACK_REWRITTEN)
		wire_put_string(out, callback->name);
	if (callback->kind <= CALLBACK_SELF)
		attr_put(out, &callback->attr);
	if (callback->kind == CALLBACK_DIGEST)
		wire_put_u64(out, callback->digest);
}

void callback_get(struct reader *in, struct callback *callback)
{
	uint8_t first = wire_get_u8(in);
	*callback = (struct callback){.kind = first & ~HINTS_ALL, .hints = first & HINTS_ALL, .name = ""};
	wire_require(in, callback->kind >= CALLBACK_ENTRY && callback->kind <= CALLBACK_TORN);
	if (callback_has_result(callback)) {
		result_get(in, &callback->result);
		return;
	}
	callback->folder = wire_get_u64(in);
	if (callback->kind == CALLBACK_ENTRY || callback->kind == CALLBACK_REWRITTEN) {
		callback->name = wire_get_string(in, NAME_LENGTH_MAX);
		wire_require(in, name_is_valid(callback->name));
	}
	if (callback->kind <= CALLBACK_SELF)
		attr_get(in, &callback->attr);
	if (callback->kind == CALLBACK_DIGEST)
		callback->digest = wire_get_u64(in);
}

void callbacks_drop_hints(GByteArray *callbacks)
{
	for (struct reader in = wire_reader(callbacks->data, callbacks->len); wire_more(&in);) {
		struct callback callback;
		callbacks->data[callbacks->len - in.left] &= ~HINTS_ALL;
		callback_get(&in, &callback);
	}
}

static void expected_put(GByteArray *out, const struct expected *expected)
{
	wire_put_u64(out, expected->id);
	wire_put_u64(out, expected->version);
	wire_put_u64(out, expected->after);
}

static void expected_get(struct reader *in, struct expected *expected)
{
	expected->id = wire_get_u64(in);
	expected->version = wire_get_u64(in);
	expected->after = wire_get_u64(in);
}

static void place_put(GByteArray *out, const struct change_path *place)
{
	wire_put_string(out, place->path);
	expected_put(out, &place->folder);
	wire_put_u64(out, place->folder_mtime);
}

static void place_get(struct reader *in, struct change_path *place)
{
	place->path = wire_get_string(in, PATH_LENGTH_MAX);
	wire_require(in, path_is_valid(place->path));
	expected_get(in, &place->folder);
	place->folder_mtime = (int64_t)wire_get_u64(in);
}

void change_put(GByteArray *out, const struct change *change)
{
	wire_put_u64(out, change->id);
	wire_put_u8(out, change->kind);
	wire_put_u8(out, change->flags & UINT8_MAX);
	place_put(out, &change->from);
	place_put(out, &change->to);
	expected_put(out, &change->subject);
	expected_put(out, &change->victim);
	wire_put_u32(out, change->mode);
	wire_put_u64(out, change->atime);
	wire_put_u64(out, change->mtime);
	wire_put_string(out, change->target);
	wire_put_u64(out, change->keep);
	wire_put_u64(out, change->size);
	wire_put_u64(out, change->data_size);
	bool has_extras = change->flags > UINT8_MAX || change->xattrs_size;
	if (change->digests_size || change->zeroes_size || has_extras)
		wire_put_bytes(out, change->digests, change->digests_size);
	if (change->zeroes_size || has_extras)
		wire_put_bytes(out, change->zeroes, change->zeroes_size);
	if (has_extras) {
		wire_put_u8(out, change->flags >> 8);
		wire_put_bytes(out, change->xattrs, change->xattrs_size);
	}
}

void change_get(struct reader *in, struct change *change)
{
	change->id = wire_get_u64(in);
	change->kind = wire_get_u8(in);
	change->flags = wire_get_u8(in);
	wire_require(in, change->id && change->kind >= CHANGE_CREATE && change->kind <= CHANGE_EXCHANGE);
	place_get(in, &change->from);
	place_get(in, &change->to);
	expected_get(in, &change->subject);
	expected_get(in, &change->victim);
	change->mode = wire_get_u32(in);
	change->atime = (int64_t)wire_get_u64(in);
	change->mtime = (int64_t)wire_get_u64(in);
	change->target = wire_get_string(in, TARGET_LENGTH_MAX);
	change->keep = get_size(in);
	change->size = get_size(in);
	change->data_size = get_size(in);
	change->digests = change->zeroes = change->xattrs = NULL;
	change->digests_size = change->zeroes_size = change->xattrs_size = 0;
	if (wire_more(in))
		change->digests = wire_get_bytes(in, (size_t)CHANGE_DIGESTS_MAX * CHANGE_DIGEST_RECORD,
						 &change->digests_size);
	if (wire_more(in))
		change->zeroes =
			wire_get_bytes(in, (size_t)CHANGE_ZEROES_MAX * EXTENT_RECORD, &change->zeroes_size);
	if (wire_more(in)) {
		change->flags |= wire_get_u8(in) << 8;
		change->xattrs = wire_get_bytes(in, XATTR_LIST_BYTES_MAX, &change->xattrs_size);
	}
	wire_require(in, xattrs_are_valid(wire_reader(change->xattrs, change->xattrs_size)));
	wire_require(in, ranges_are_valid(wire_reader(change->zeroes, change->zeroes_size),
					  (struct extent){0, change->keep}));
	wire_require(in, change->digests_size % CHANGE_DIGEST_RECORD == 0);
	wire_require(in, change->keep <= change->size && change->data_size <= change->size);
}

void change_copy_put(GByteArray *out, const struct change_copy *copy)
{
	wire_put_u64(out, copy->change);
	wire_put_u64(out, copy->sent_before);
	wire_put_u64(out, copy->offset);
	wire_put_string(out, copy->path);
	wire_put_u64(out, copy->id);
	wire_put_u64(out, copy->base_offset);
	wire_put_u32(out, copy->size);
	wire_put_raw(out, copy->digest, sizeof copy->digest);
}

void change_copy_get(struct reader *in, struct change_copy *copy)
{
	copy->change = wire_get_u64(in);
	copy->sent_before = wire_get_u64(in);
	copy->offset = wire_get_u64(in);
	copy->path = wire_get_string(in, PATH_LENGTH_MAX);
	copy->id = wire_get_u64(in);
	copy->base_offset = wire_get_u64(in);
	copy->size = wire_get_u32(in);
	wire_get_raw(in, copy->digest, sizeof copy->digest);
	wire_require(in, copy->change && path_is_valid(copy->path) && copy->size &&
				 copy->size <= CHANGE_COPY_MAX &&
				 MAX(copy->offset, copy->base_offset) <= (uint64_t)INT64_MAX - copy->size);
}

void keep_base_put(GByteArray *out, const struct keep_base *request)
{
	wire_put_string(out, request->path);
	wire_put_u64(out, request->id);
	wire_put_u64(out, request->handle);
	wire_put_u8(out, request->snapshot);
}

void keep_base_get(struct reader *in, struct keep_base *request)
{
	request->path = wire_get_string(in, PATH_LENGTH_MAX);
	request->id = wire_get_u64(in);
	request->handle = wire_get_u64(in);
	request->snapshot = wire_get_u8(in);
	wire_require(in, request->handle && path_is_valid(request->path));
}
