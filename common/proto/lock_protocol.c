#include "common/proto/lock_protocol.h"

#include <string.h>

#include "common/proto/protocol.h"

struct flock lock_to_flock(struct lock lock)
{
	static const short types[] = {
		[UNLOCKED] = F_UNLCK, [SHARED_LOCK] = F_RDLCK, [EXCLUSIVE_LOCK] = F_WRLCK};
	uint64_t length = lock.range.end == LOCK_RANGE_END ? 0 : lock.range.end - lock.range.start;
	return (struct flock){.l_type = types[lock.type],
			      .l_whence = SEEK_SET,
			      .l_start = (off_t)lock.range.start,
			      .l_len = (off_t)length};
}

struct lock lock_from_flock(const struct flock *lock)
{
	uint64_t start = lock->l_start;
	return (struct lock){lock->l_type == F_WRLCK   ? EXCLUSIVE_LOCK
			     : lock->l_type == F_RDLCK ? SHARED_LOCK
						       : UNLOCKED,
			     {start, lock->l_len ? start + lock->l_len : LOCK_RANGE_END}};
}

struct lock_set lock_set_new(void)
{
	return (struct lock_set){ranges_new(), ranges_new()};
}

void lock_set_clear(struct lock_set *set)
{
	g_clear_pointer(&set->shared, g_array_unref);
	g_clear_pointer(&set->exclusive, g_array_unref);
}

void lock_set_assign(struct lock_set *to, const struct lock_set *from)
{
	struct lock_set copy =
		from ? (struct lock_set){g_array_copy(from->shared), g_array_copy(from->exclusive)}
		     : lock_set_new();
	lock_set_clear(to);
	*to = copy;
}

bool lock_set_is_empty(const struct lock_set *set)
{
	return !set->shared->len && !set->exclusive->len;
}

static bool ranges_equal(const GArray *a, const GArray *b)
{
	return a->len == b->len && (!a->len || !memcmp(a->data, b->data, a->len * sizeof(struct extent)));
}

bool lock_set_has_same_exclusive(const struct lock_set *a, const struct lock_set *b)
{
	return ranges_equal(a->exclusive, b->exclusive);
}

bool lock_set_equal(const struct lock_set *a, const struct lock_set *b)
{
	return ranges_equal(a->shared, b->shared) && lock_set_has_same_exclusive(a, b);
}

void lock_set_apply(struct lock_set *set, struct lock lock)
{
	(lock.type == SHARED_LOCK ? ranges_add : ranges_remove)(set->shared, lock.range);
	(lock.type == EXCLUSIVE_LOCK ? ranges_add : ranges_remove)(set->exclusive, lock.range);
}

void lock_set_add(struct lock_set *set, struct lock lock)
{
	if (lock.type == EXCLUSIVE_LOCK)
		lock_set_apply(set, lock);
	for (struct extent rest = lock.range, gap; lock.type == SHARED_LOCK && rest.start < rest.end;
	     rest.start = gap.end) {
		gap = ranges_gap(set->exclusive, rest);
		ranges_add(set->shared, gap);
	}
}

bool lock_set_covers(const struct lock_set *set, struct lock lock)
{
	struct lock_set grown = {0};
	lock_set_assign(&grown, set);
	lock_set_add(&grown, lock);
	bool is_same = lock_set_equal(&grown, set);
	lock_set_clear(&grown);
	return is_same;
}

static const struct extent *first_overlap(const GArray *ranges, struct extent range)
{
	const struct extent *next = ranges_at(ranges, ranges_search(ranges, range.start));
	return next && next->start < range.end ? next : NULL;
}

struct lock lock_set_conflict(const struct lock_set *set, struct lock lock)
{
	const struct extent *found;
	if (lock.type != UNLOCKED && (found = first_overlap(set->exclusive, lock.range)))
		return (struct lock){EXCLUSIVE_LOCK, *found};
	if (lock.type == EXCLUSIVE_LOCK && (found = first_overlap(set->shared, lock.range)))
		return (struct lock){SHARED_LOCK, *found};
	return (struct lock){0};
}

static void lock_put(GByteArray *out, struct lock lock)
{
	wire_put_u8(out, lock.type);
	wire_put_u64(out, lock.range.start);
	wire_put_u64(out, lock.range.end);
}

static struct lock lock_get(struct reader *in)
{
	uint8_t type = wire_get_u8(in);
	struct extent range = extent_get(in);
	wire_require(in, type == UNLOCKED || (type <= EXCLUSIVE_LOCK && range.start < range.end &&
					      range.end <= LOCK_RANGE_END));
	return in->failed ? (struct lock){0} : (struct lock){type, range};
}

static void put_locks(GByteArray *out, const GArray *ranges)
{
	wire_put_u32(out, ranges->len * EXTENT_RECORD);
	ranges_put(out, ranges);
}

static void get_locks(struct reader *in, enum lock_type type, struct lock_set *into)
{
	size_t size;
	const uint8_t *bytes = wire_get_bytes(in, (size_t)LOCK_RANGES_MAX * EXTENT_RECORD, &size);
	struct reader ranges = wire_reader(bytes, size);
	wire_require(in, ranges_are_valid(ranges, (struct extent){0, LOCK_RANGE_END}));
	while (!in->failed && wire_more(&ranges))
		lock_set_apply(into, (struct lock){type, extent_get(&ranges)});
}

void lock_request_put(GByteArray *out, const struct lock_request *request)
{
	wire_put_u8(out, request->flags);
	wire_put_u64(out, request->holder);
	wire_put_string(out, request->path);
	wire_put_u64(out, request->id);
	if (request->flags & LOCK_TEST) {
		lock_put(out, request->tested);
		return;
	}
	put_locks(out, request->wanted.shared);
	put_locks(out, request->wanted.exclusive);
}

void lock_request_get(struct reader *in, struct lock_request *request)
{
	*request = (struct lock_request){.wanted = lock_set_new()};
	request->flags = wire_get_u8(in);
	request->holder = wire_get_u64(in);
	request->path = wire_get_string(in, PATH_LENGTH_MAX);
	request->id = wire_get_u64(in);
	wire_require(in, path_is_valid(request->path));
	if (request->flags & LOCK_TEST) {
		request->tested = lock_get(in);
		wire_require(in, request->tested.type != UNLOCKED);
		return;
	}
	get_locks(in, SHARED_LOCK, &request->wanted);
	get_locks(in, EXCLUSIVE_LOCK, &request->wanted);
}

void lock_reply_put(GByteArray *out, const struct lock_reply *reply)
{
	wire_put_u32(out, reply->error);
	wire_put_u8(out, reply->was_known);
	wire_put_u64(out, reply->size);
	wire_put_u64(out, reply->mtime);
	lock_put(out, reply->conflict);
}

void lock_reply_get(struct reader *in, struct lock_reply *reply)
{
	reply->error = wire_get_u32(in);
	reply->was_known = wire_get_u8(in);
	reply->size = wire_get_u64(in);
	reply->mtime = (int64_t)wire_get_u64(in);
	reply->conflict = lock_get(in);
	wire_require(in, reply->error < 512);
}
