#include "common/base/text.h"

#include <errno.h>
#include <stdbool.h>
#include <stdint.h>
#include <string.h>

#include "common/base/log.h"

enum text_encoding { BYTES, UTF16_LITTLE, UTF16_BIG };

static enum text_encoding detect(const uint8_t *data, size_t size)
{
	if (size >= 2 && data[0] == 0xff && data[1] == 0xfe)
		return UTF16_LITTLE;
	if (size >= 2 && data[0] == 0xfe && data[1] == 0xff)
		return UTF16_BIG;
	/*
	 * Without a byte order mark, detect UTF-16 and its byte order by the zero bytes of ASCII characters.
	 */
	size_t zeros[2] = {0, 0};
	for (size_t i = 0; i < size; i++)
		zeros[i % 2] += !data[i];
	if (zeros[0] == zeros[1])
		return BYTES;
	return zeros[1] > zeros[0] ? UTF16_LITTLE : UTF16_BIG;
}

/* Returns NULL unless all of `data` is UTF-16 without a NUL. */
static char *from_utf16(const uint8_t *data, size_t size, enum text_encoding encoding)
{
	size_t count = size / 2, high = encoding == UTF16_LITTLE;
	g_autofree gunichar2 *units = g_new0(gunichar2, count + 1);
	for (size_t i = 0; i < count; i++) {
		units[i] = data[2 * i + high] << 8 | data[2 * i + !high];
		if (!units[i])
			return NULL;
	}
	return size % 2 ? NULL : g_utf16_to_utf8(units, -1, NULL, NULL, NULL);
}

static char **split(const char *text)
{
	GPtrArray *lines = g_ptr_array_new();
	while (*text) {
		/* Files joined with cat have a mark in the middle too. */
		if (!strncmp(text, "\xef\xbb\xbf", 3))
			text += 3;
		const char *end = text;
		while (*end && *end != '\r' && *end != '\n')
			end++;
		g_ptr_array_add(lines, g_strndup(text, end - text));
		text = end + (*end == '\r');
		text += *text == '\n';
	}
	g_ptr_array_add(lines, NULL);
	return (char **)g_ptr_array_free(lines, FALSE);
}

int text_lines(const void *data, size_t size, char ***lines, char **why)
{
	enum text_encoding encoding = detect(data, size);
	g_autofree char *text = NULL;
	if (encoding != BYTES)
		text = from_utf16(data, size, encoding);
	else if (!size || !memchr(data, 0, size))
		text = g_strndup(size ? data : "", size);
	if (!text)
		return fail(why, -EINVAL, "it is not a text file: save it as UTF-8 or UTF-16");
	*lines = split(text);
	return 0;
}

char **text_other_spellings(const char *text)
{
	g_autoptr(GStrvBuilder) others = g_strv_builder_new();
	if (g_str_is_ascii(text))
		return g_strv_builder_end(others);
	bool is_utf8 = g_utf8_validate(text, -1, NULL);
	g_autoptr(GString) utf8 = g_string_new(is_utf8 ? text : "");
	for (const char *c = text; !is_utf8 && *c; c++)
		g_string_append_unichar(utf8, (unsigned char)*c);
	g_autofree char *composed = g_utf8_normalize(utf8->str, -1, G_NORMALIZE_NFC);
	g_autofree char *decomposed = g_utf8_normalize(utf8->str, -1, G_NORMALIZE_NFD);
	if (strcmp(composed, text) != 0)
		g_strv_builder_add(others, composed);
	if (strcmp(decomposed, text) != 0 && strcmp(decomposed, composed) != 0)
		g_strv_builder_add(others, decomposed);
	return g_strv_builder_end(others);
}
