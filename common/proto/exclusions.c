#include "common/proto/exclusions.h"

#include <errno.h>
#include <fnmatch.h>
#include <string.h>
#include <sys/stat.h>

#include "common/base/path_pattern.h"

struct exclusions {
	char **texts;
	GPtrArray *parts[2]; /* of each pattern: as written, and folded */
};

/* File systems fold names in different ways. This makes equal all that any of them does. */
static char *fold(const char *text)
{
	if (g_str_is_ascii(text) || !g_utf8_validate(text, -1, NULL))
		return g_ascii_strdown(text, -1);
	g_autoptr(GString) upper = g_string_new(NULL);
	for (; *text; text = g_utf8_next_char(text))
		if (g_unichar_type(g_utf8_get_char(text)) != G_UNICODE_FORMAT)
			g_string_append_unichar(upper, g_unichar_toupper(g_utf8_get_char(text)));
	g_autofree char *folded = g_utf8_casefold(upper->str, -1);
	return g_utf8_normalize(folded, -1, G_NORMALIZE_NFD);
}

static char **split_path(const char *path, bool folded)
{
	char **names = g_strsplit(path, "/", -1);
	for (char **name = names; folded && *name; name++) {
		g_autofree char *written = *name;
		/* FAT and SMB also ignore dots and spaces at the end of a name. */
		for (size_t end = strlen(written); end > 1 && strchr(". ", written[end - 1]);)
			written[--end] = '\0';
		*name = fold(written);
	}
	return names;
}

struct exclusions *exclusions_new(char *const *patterns)
{
	if (!patterns || !*patterns)
		return NULL;
	struct exclusions *exclusions = g_new(struct exclusions, 1);
	exclusions->texts = g_strdupv((char **)patterns);
	for (int folded = 0; folded < 2; folded++)
		exclusions->parts[folded] = g_ptr_array_new_with_free_func((GDestroyNotify)g_strfreev);
	for (; *patterns; patterns++) {
		g_autofree char *folded = fold(*patterns);
		g_ptr_array_add(exclusions->parts[false], path_pattern_split(*patterns));
		g_ptr_array_add(exclusions->parts[true], path_pattern_split(folded));
	}
	return exclusions;
}

void exclusions_free(struct exclusions *exclusions)
{
	if (!exclusions)
		return;
	g_strfreev(exclusions->texts);
	g_ptr_array_unref(exclusions->parts[false]);
	g_ptr_array_unref(exclusions->parts[true]);
	g_free(exclusions);
}

const char *const *exclusions_patterns(const struct exclusions *exclusions)
{
	static const char *const none[] = {NULL};
	return exclusions ? (const char *const *)exclusions->texts : none;
}

void exclusions_put(GByteArray *out, const struct exclusions *exclusions)
{
	for (const char *const *text = exclusions_patterns(exclusions); *text; text++)
		wire_put_string(out, *text);
}

struct exclusions *exclusions_get(struct reader *in)
{
	g_autoptr(GPtrArray) texts = g_ptr_array_new();
	while (wire_more(in)) {
		const char *text = wire_get_string(in, EXCLUSION_LENGTH_MAX);
		wire_require(in, *text && texts->len < EXCLUSIONS_MAX);
		g_ptr_array_add(texts, (char *)text);
	}
	g_ptr_array_add(texts, NULL);
	return in->failed ? NULL : exclusions_new((char **)texts->pdata);
}

static bool match_any(const struct exclusions *exclusions, const char *path, bool folded)
{
	g_auto(GStrv) names = split_path(path, folded);
	for (guint i = 0; i < exclusions->parts[folded]->len; i++)
		if (path_pattern_matches(exclusions->parts[folded]->pdata[i], names))
			return true;
	return false;
}

bool exclusions_match(const struct exclusions *exclusions, const char *path, bool ignore_case)
{
	return exclusions && *path &&
	       (match_any(exclusions, path, false) || (ignore_case && match_any(exclusions, path, true)));
}

static bool is_any_depth(const char *part)
{
	return !strcmp(part, "**");
}

/*
 * Returns a flag for each part: whether the pattern can go on from that part inside the folder at `names`.
 * NULL stands for a folder that no part names.
 */
static bool *parts_left(char **parts, char **names)
{
	guint count = g_strv_length(parts);
	bool *left = g_new0(bool, count + 1);
	left[0] = names || (count && is_any_depth(parts[0]));
	for (;; names++) {
		for (guint i = 0; i < count; i++)
			left[i + 1] |= left[i] && is_any_depth(parts[i]);
		if (!names || !*names)
			return left;
		for (guint i = count; i--;)
			if (left[i] && !is_any_depth(parts[i])) {
				left[i] = false;
				left[i + 1] |= !fnmatch(parts[i], *names, 0);
			}
	}
}

/* Whether different things are excluded inside the two folders, in either letter case. `b` may be NULL. */
static bool differ_inside(const struct exclusions *exclusions, const char *a, const char *b)
{
	for (int folded = 0; exclusions && folded < 2; folded++) {
		g_auto(GStrv) a_names = split_path(a, folded);
		g_auto(GStrv) b_names = b ? split_path(b, folded) : NULL;
		for (guint i = 0; i < exclusions->parts[folded]->len; i++) {
			char **parts = exclusions->parts[folded]->pdata[i];
			g_autofree bool *a_left = parts_left(parts, a_names);
			g_autofree bool *b_left = parts_left(parts, b_names);
			if (memcmp(a_left, b_left, g_strv_length(parts) * sizeof *a_left) != 0)
				return true;
		}
	}
	return false;
}

bool exclusions_depend_on(const struct exclusions *exclusions, const char *path)
{
	return differ_inside(exclusions, path, NULL);
}

int exclusions_check_placing(const struct exclusions *exclusions, uint32_t mode, const char *from,
			     const char *to)
{
	if (S_ISLNK(mode) && exclusions_depend_on(exclusions, to))
		return -EACCES;
	return S_ISDIR(mode) && from && differ_inside(exclusions, from, to) ? -EXDEV : 0;
}
