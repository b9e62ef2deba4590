#include "common/proto/xattrs.h"

#include <string.h>

void xattr_put(GByteArray *out, const struct xattr *xattr)
{
	wire_put_string(out, xattr->name);
	wire_put_u8(out, xattr->removed);
	wire_put_bytes(out, xattr->value, xattr->size);
}

bool xattr_next(struct reader *in, struct xattr *xattr)
{
	if (!wire_more(in))
		return false;
	xattr->name = wire_get_string(in, XATTR_NAME_MAX);
	xattr->removed = wire_get_u8(in);
	xattr->value = wire_get_bytes(in, XATTR_SIZE_MAX, &xattr->size);
	wire_require(in, g_str_has_prefix(xattr->name, XATTR_PREFIX));
	return !in->failed;
}

struct reader xattrs_reader(GBytes *list)
{
	return list ? wire_reader(g_bytes_get_data(list, NULL), g_bytes_get_size(list)) : wire_reader("", 0);
}

bool xattrs_are_valid(struct reader list)
{
	const char *last = XATTR_PREFIX;
	for (struct xattr xattr; xattr_next(&list, &xattr); last = xattr.name)
		wire_require(&list, strcmp(last, xattr.name) < 0);
	return wire_done(&list);
}

bool xattrs_find(GBytes *list, const char *name, struct xattr *found)
{
	for (struct reader in = xattrs_reader(list); xattr_next(&in, found);)
		if (g_str_equal(found->name, name))
			return true;
	return false;
}

static GBytes *merge(GBytes *older, GBytes *newer, bool keeps_removals)
{
	GByteArray *out = g_byte_array_new();
	struct reader old_list = xattrs_reader(older), new_list = xattrs_reader(newer);
	struct xattr old, new;
	bool has_old = xattr_next(&old_list, &old), has_new = xattr_next(&new_list, &new);
	while (has_old || has_new) {
		int order = !has_new ? -1 : !has_old ? 1 : strcmp(old.name, new.name);
		const struct xattr *winner = order < 0 ? &old : &new;
		if (keeps_removals || !winner->removed)
			xattr_put(out, winner);
		if (order <= 0)
			has_old = xattr_next(&old_list, &old);
		if (order >= 0)
			has_new = xattr_next(&new_list, &new);
	}
	return g_byte_array_free_to_bytes(out);
}

GBytes *xattrs_apply(GBytes *attributes, GBytes *edits)
{
	return merge(attributes, edits, false);
}

GBytes *xattrs_combine(GBytes *first, GBytes *second)
{
	return merge(first, second, true);
}

static size_t padded(size_t size)
{
	return (size + 3) / 4 * 4;
}

size_t xattrs_room(GBytes *attributes)
{
	enum { ENTRY_SIZE = 16 };
	size_t room = 0;
	struct xattr xattr;
	for (struct reader in = xattrs_reader(attributes); xattr_next(&in, &xattr);)
		room += ENTRY_SIZE + padded(strlen(xattr.name) - strlen(XATTR_PREFIX)) + padded(xattr.size);
	return room;
}
