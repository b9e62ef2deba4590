#include "common/base/options.h"

#include <errno.h>
#include <string.h>

#include "common/base/log.h"

static const struct option_spec *find(const struct option_spec *table, const char *word, bool abbreviations)
{
	if (!table || word[0] != '-' || !word[1])
		return NULL;
	const struct option_spec *abbreviated = NULL;
	unsigned candidates = 0;
	size_t length = strcspn(word + 2, "=");
	for (const struct option_spec *row = table; row->name; row++) {
		bool is_prefix = word[1] == '-' && length && !strncmp(row->name, word + 2, length);
		if (is_prefix ? !row->name[length] : word[1] == row->letter)
			return row;
		if (is_prefix && abbreviations)
			abbreviated = candidates++ ? NULL : row;
	}
	return abbreviated;
}

const struct option_spec *option_find(const struct option_spec *table, const char *word)
{
	return find(table, word, false);
}

int option_next(struct option_reader *reader, const struct option_spec *table, char **why)
{
	if (!reader->only_operands && !g_strcmp0(*reader->next, "--")) {
		reader->only_operands = true;
		reader->next++;
	}
	if (!*reader->next)
		return 0;
	char *word = reader->value = *reader->next++;
	reader->option = NULL;
	if (reader->only_operands || word[0] != '-' || !word[1])
		return 1;

	size_t length = strcspn(word, "=");
	g_autofree char *spelling = g_strndup(word, length);
	const char *shown = reader->redact ? reader->redact(spelling) : spelling;
	reader->option = find(table, word, reader->abbreviations);
	if (!reader->option)
		reader->option = option_find(reader->global, word);
	if (!reader->option)
		return fail(why, -EINVAL, "there is no option '%s' here", shown);
	if (word[1] == '-')
		reader->value = word[length] ? word + length + 1 : NULL;
	else
		reader->value = word[2] ? word + 2 : NULL;
	if (!reader->option->value)
		return reader->value ? fail(why, -EINVAL, "%s takes no value", shown) : 1;
	if (!reader->value && *reader->next)
		reader->value = *reader->next++;
	return reader->value ? 1 : fail(why, -EINVAL, "%s needs a value", shown);
}

int option_store(const struct option_reader *reader, void *settings, char **why)
{
	const struct option_spec *option = reader->option;
	g_autofree char *reason = NULL;
	int error = option->set((char *)settings + option->offset, reader->value, &reason);
	if (error && option->wanted)
		return fail(why, error, "--%s takes %s, not '%s'", option->name, option->wanted,
			    reader->value);
	return error ? fail(why, error, "--%s: %s", option->name, reason) : 0;
}

int option_set_true(void *field, G_GNUC_UNUSED const char *text, G_GNUC_UNUSED char **why)
{
	*(bool *)field = true;
	return 0;
}

int option_set_text(void *field, const char *text, char **why)
{
	if (!*text)
		return fail(why, -EINVAL, "the value is empty; give one, or leave the option out");
	g_free(*(char **)field);
	*(char **)field = g_strdup(text);
	return 0;
}

int option_parse_number(unsigned *field, const char *text, unsigned min, unsigned max, char **why)
{
	g_autofree char *digits = g_strstrip(g_strdup(text));
	guint64 number;
	if (!g_ascii_string_to_unsigned(digits, 10, min, max, &number, NULL))
		return fail(why, -EINVAL, "'%s' is not a whole number from %u to %u", text, min, max);
	*field = number;
	return 0;
}
