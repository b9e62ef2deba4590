#include "client-proxy/cli/suggestion.h"

#include <string.h>

#include "client-proxy/cli/commands.h"

enum { WORD_MAX = 24, TOO_FAR = 3, PREFIX_MIN = 3 };

/* The edit distance, in which swapping two neighbours is one edit. */
static unsigned distance(const char *a, const char *b)
{
	size_t rows = strlen(a), columns = strlen(b);
	if (rows > WORD_MAX || columns > WORD_MAX)
		return TOO_FAR;
	unsigned edits[WORD_MAX + 1][WORD_MAX + 1] = {0};
	for (size_t i = 0; i <= rows; i++) {
		for (size_t j = 0; j <= columns; j++) {
			if (!i || !j) {
				edits[i][j] = i + j;
				continue;
			}
			unsigned best = MIN(edits[i - 1][j], edits[i][j - 1]) + 1;
			best = MIN(best, edits[i - 1][j - 1] + (a[i - 1] != b[j - 1]));
			if (i > 1 && j > 1 && a[i - 1] == b[j - 2] && a[i - 2] == b[j - 1])
				best = MIN(best, edits[i - 2][j - 2] + 1);
			edits[i][j] = best;
		}
	}
	return edits[rows][columns];
}

/* Lower is likelier. Two edits would turn a short word into almost any other. */
static unsigned score(const char *typed, const char *word)
{
	unsigned edits = distance(typed, word);
	if (edits > 1 && strlen(typed) >= PREFIX_MIN && g_str_has_prefix(word, typed))
		return 1;
	return edits > 1 && strlen(typed) < 5 ? TOO_FAR : edits;
}

char *suggest_command(const char *words, const char *typed)
{
	g_autofree char *lower = g_ascii_strdown(typed, -1), *best = NULL;
	unsigned best_score = TOO_FAR;
	for (const struct cli_command *command = COMMANDS; command->name; command++) {
		if (!command_is_under(command, words))
			continue;
		/* Later words count too, so that "resolve" leads to "conflicts resolve". */
		for (const char *rest = command->name + strlen(words); *rest;) {
			rest += *rest == ' ';
			g_autofree char *word = g_strndup(rest, strcspn(rest, " "));
			rest += strlen(word);
			unsigned own = score(lower, word);
			if (own >= best_score)
				continue;
			best_score = own;
			g_free(best);
			best = g_strndup(command->name, rest - command->name);
		}
	}
	return best ? g_strdup_printf(" (did you mean '%s'?)", best) : g_strdup("");
}
