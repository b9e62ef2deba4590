/* Surrogates' URLs as people and announcements spell them. */
#pragma once

/*
 * Gives the one spelling of `text`, with no final slash and no user part. That part, if there is one, is
 * an access token, and goes to *token. Returns 0, or -EINVAL with *why, which never repeats a token.
 */
int surrogate_url_parse(const char *text, char **url, char **token, char **why);
