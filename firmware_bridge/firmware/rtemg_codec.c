#include "rtemg_codec.h"

#include <string.h>

enum { VERSION = 1, MARK_0 = 0xA5, MARK_1 = 0x5A, HEADER_BYTES = 7, CRC_BYTES = 2 };
enum { MAX_PAYLOAD = 4096, MAX_NAME = 64, MAX_LABEL = 22, MAX_CHANNELS = 128 };
enum { DESCRIPTION = 0x01, SAMPLES, SYNC, MESSAGE, ACK, STATUS };
enum { FEEDBACK_HEAD_BYTES = 13, KNOWN_FIGURES = 5, AGES = 0x16, AGES_HEAD_BYTES = 6 };
#define CRC_START 0xFFFFu

typedef char float_has_four_bytes[sizeof(float) == 4 ? 1 : -1];

/* CRC-16/CCITT-FALSE, a byte at a time and without a table. */
static uint16_t crc_add(uint16_t crc, uint8_t byte) {
    uint16_t x = (uint8_t)((crc >> 8) ^ byte);
    x ^= x >> 4;
    return (uint16_t)((crc << 8) ^ (x << 12) ^ (x << 5) ^ x);
}

/* ---- Sending ---- */

static void put_u8(rtemg_sender *sender, uint8_t value) {
    sender->crc = crc_add(sender->crc, value);
    sender->put(value);
}

static void put_u16(rtemg_sender *sender, uint16_t value) {
    put_u8(sender, (uint8_t)value);
    put_u8(sender, (uint8_t)(value >> 8));
}

static void put_u32(rtemg_sender *sender, uint32_t value) {
    put_u16(sender, (uint16_t)value);
    put_u16(sender, (uint16_t)(value >> 16));
}

/* For a float or an int32_t. */
static void put_bits32(rtemg_sender *sender, const void *value) {
    uint32_t bits;
    memcpy(&bits, value, sizeof bits);
    put_u32(sender, bits);
}

static void put_chars(rtemg_sender *sender, const char *text) {
    while (*text) put_u8(sender, (uint8_t)*text++);
}

static void put_text(rtemg_sender *sender, const char *text) {
    put_u8(sender, (uint8_t)strlen(text));
    put_chars(sender, text);
}

static void put_crc(rtemg_sender *sender) {
    sender->put((uint8_t)sender->crc);
    sender->put((uint8_t)(sender->crc >> 8));
}

static void put_header(rtemg_sender *sender, uint8_t type, uint16_t length) {
    sender->put(MARK_0);
    sender->put(MARK_1);
    sender->crc = CRC_START;
    put_u8(sender, type);
    put_u16(sender, length);
    put_crc(sender);
}

static void put_dose(rtemg_sender *sender, const rtemg_train *train) {
    put_u8(sender, train->channel);
    put_u32(sender, train->current_ua);
    put_u16(sender, train->width_us);
}

bool rtemg_send_description(rtemg_sender *sender, uint32_t counter) {
    const rtemg_description *description = sender->description;
    size_t length = 13 + strlen(description->name);
    if (strlen(description->name) > MAX_NAME || description->channel_count > MAX_CHANNELS) return false;
    for (uint8_t i = 0; i < description->channel_count; i++) {
        if (strlen(description->channels[i].label) > MAX_LABEL) return false;
        length += 9 + strlen(description->channels[i].label);
    }
    put_header(sender, DESCRIPTION, (uint16_t)length);
    put_u8(sender, VERSION);
    put_u8(sender, sender->boot);
    put_u32(sender, counter);
    put_bits32(sender, &description->sample_rate_hz);
    put_u8(sender, (uint8_t)description->format);
    put_u8(sender, description->channel_count);
    put_text(sender, description->name);
    for (uint8_t i = 0; i < description->channel_count; i++) {
        put_bits32(sender, &description->channels[i].mv_per_count);
        put_bits32(sender, &description->channels[i].zero_count);
        put_text(sender, description->channels[i].label);
    }
    put_crc(sender);
    return true;
}

bool rtemg_send_samples(rtemg_sender *sender, uint32_t counter, const void *values, uint16_t samples) {
    const bool narrow = sender->description->format == RTEMG_INT16;
    const uint32_t count = (uint32_t)samples * sender->description->channel_count;
    const uint32_t length = 5 + count * (narrow ? 2 : 4);
    if (count == 0 || length > MAX_PAYLOAD) return false;
    put_header(sender, SAMPLES, (uint16_t)length);
    put_u8(sender, sender->boot);
    put_u32(sender, counter);
    for (uint16_t i = 0; i < count; i++) {
        if (narrow) put_u16(sender, ((const uint16_t *)values)[i]);
        else put_bits32(sender, (const char *)values + 4 * i);
    }
    put_crc(sender);
    return true;
}

void rtemg_send_sync(rtemg_sender *sender, uint32_t counter, const rtemg_train *train) {
    put_header(sender, SYNC, 12);
    put_u8(sender, sender->boot);
    put_u32(sender, counter);
    put_dose(sender, train);
    put_crc(sender);
}

bool rtemg_send_message(rtemg_sender *sender, const char *text) {
    if (strlen(text) > MAX_PAYLOAD) return false;
    put_header(sender, MESSAGE, (uint16_t)strlen(text));
    put_chars(sender, text);
    put_crc(sender);
    return true;
}

void rtemg_send_ack(rtemg_sender *sender, uint16_t sequence, rtemg_result result, uint16_t token) {
    put_header(sender, ACK, 5);
    put_u16(sender, sequence);
    put_u8(sender, (uint8_t)result);
    put_u16(sender, token);
    put_crc(sender);
}

void rtemg_send_status(rtemg_sender *sender, bool armed, rtemg_fault fault, uint16_t token,
                       const rtemg_train *train) {
    put_header(sender, STATUS, 15);
    put_u8(sender, armed);
    put_u8(sender, (uint8_t)fault);
    put_u16(sender, token);
    put_dose(sender, train);
    put_u32(sender, train->rate_mhz);
    put_crc(sender);
}

/* ---- Receiving ---- */

static uint16_t u16_at(const uint8_t *at) { return (uint16_t)(at[0] | (uint16_t)at[1] << 8); }

static uint32_t u32_at(const uint8_t *at) { return u16_at(at) | (uint32_t)u16_at(at + 2) << 16; }

static float f32_at(const uint8_t *at) {
    const uint32_t bits = u32_at(at);
    float value;
    memcpy(&value, &bits, sizeof value);
    return value;
}

static uint16_t row_bytes(const rtemg_feedback *feedback) { return (uint16_t)(2 + 4 * feedback->figure_count); }

static bool parse_feedback(const uint8_t *payload, uint16_t length, rtemg_feedback *feedback) {
    if (length < FEEDBACK_HEAD_BYTES) return false;
    feedback->sequence = u32_at(payload);
    feedback->sample = u32_at(payload + 4);
    feedback->age_ms = u16_at(payload + 8);
    feedback->first_channel = payload[10];
    feedback->channel_count = payload[11];
    feedback->figure_count = payload[12];
    feedback->rows = payload + FEEDBACK_HEAD_BYTES;
    return feedback->figure_count >= KNOWN_FIGURES &&
           length >= FEEDBACK_HEAD_BYTES + (uint32_t)feedback->channel_count * row_bytes(feedback);
}

/* False if the payload is too short. What follows the known fields belongs to a later revision. */
static bool parse(const uint8_t *payload, uint16_t length, rtemg_request *request) {
    if (request->type == RTEMG_QUERY) return true;
    if (request->type == RTEMG_FEEDBACK) return parse_feedback(payload, length, &request->feedback);
    if (length < 2) return false;
    request->sequence = u16_at(payload);
    if (request->type == RTEMG_ARM) {
        if (length < 6) return false;
        request->token = u16_at(payload + 2);
        request->watchdog_ms = u16_at(payload + 4);
    } else if (request->type == RTEMG_STIMULATE) {
        if (length < 13) return false;
        request->train.channel = payload[2];
        request->train.current_ua = u32_at(payload + 3);
        request->train.width_us = u16_at(payload + 7);
        request->train.rate_mhz = u32_at(payload + 9);
    }
    return true;
}

/* An Ages frame waits for the Feedback that it belongs to. */
static void keep_ages(rtemg_receiver *receiver) {
    receiver->ages_bytes = receiver->length < sizeof receiver->ages ? receiver->length : sizeof receiver->ages;
    memcpy(receiver->ages, receiver->payload, receiver->ages_bytes);
}

static void add_ages(rtemg_receiver *receiver, rtemg_feedback *feedback) {
    const uint8_t *ages = receiver->ages;
    const bool belongs = receiver->ages_bytes >= AGES_HEAD_BYTES + 2u * feedback->channel_count &&
                         u32_at(ages) == feedback->sequence && ages[5] == feedback->channel_count;
    feedback->train = belongs ? ages[4] : 0;
    const size_t output_at = AGES_HEAD_BYTES + 2u * feedback->channel_count;
    feedback->output = belongs && receiver->ages_bytes > output_at ? ages[output_at] : 0;
    feedback->ages = belongs ? ages + AGES_HEAD_BYTES : NULL;
    receiver->ages_bytes = 0;
}

static bool header_is_sound(rtemg_receiver *receiver) {
    const uint8_t *header = receiver->header;
    if (header[0] != MARK_0 || header[1] != MARK_1) return false;
    receiver->crc = crc_add(crc_add(crc_add(CRC_START, header[2]), header[3]), header[4]);
    receiver->length = u16_at(header + 3);
    return receiver->crc == u16_at(header + 5) && receiver->length <= MAX_PAYLOAD;
}

/* Slides a header-sized window along the bytes, so that a frame right after noise is not missed. */
static void seek_header(rtemg_receiver *receiver, uint8_t byte) {
    receiver->header[receiver->header_bytes++] = byte;
    if (receiver->header_bytes == HEADER_BYTES && !header_is_sound(receiver))
        memmove(receiver->header, receiver->header + 1, --receiver->header_bytes);
    receiver->body_bytes = 0;
}

bool rtemg_receive(rtemg_receiver *receiver, uint8_t byte, rtemg_request *request) {
    if (receiver->header_bytes < HEADER_BYTES) {
        seek_header(receiver, byte);
        return false;
    }
    const uint16_t at = receiver->body_bytes++;
    if (at < receiver->length) {
        receiver->crc = crc_add(receiver->crc, byte);
        if (at < RTEMG_RECEIVE_BYTES) receiver->payload[at] = byte;
        return false;
    }
    /* The sent CRC cancels ours, low byte first. */
    receiver->crc ^= (uint16_t)((uint16_t)byte << (at == receiver->length ? 0 : 8));
    if (receiver->body_bytes < receiver->length + CRC_BYTES) return false;

    const uint8_t type = receiver->header[2];
    receiver->header_bytes = 0;
    if (receiver->crc == 0) {
        if (type == AGES && receiver->length <= RTEMG_RECEIVE_BYTES) keep_ages(receiver);
        if (type < RTEMG_QUERY || type > RTEMG_STOP || receiver->length > RTEMG_RECEIVE_BYTES) return false;
        request->type = (rtemg_request_type)type;
        if (parse(receiver->payload, receiver->length, request)) {
            if (type == RTEMG_FEEDBACK) add_ages(receiver, &request->feedback);
            return true;
        }
    }
    receiver->bad_frames++;
    return false;
}

void rtemg_abandon_frame(rtemg_receiver *receiver) { receiver->header_bytes = 0; }

bool rtemg_feedback_figures(const rtemg_feedback *feedback, uint8_t channel, rtemg_figures *figures) {
    if (channel < feedback->first_channel || channel - feedback->first_channel >= feedback->channel_count)
        return false;
    const uint8_t *row = feedback->rows + (channel - feedback->first_channel) * row_bytes(feedback);
    figures->flags = u16_at(row);
    figures->amplitude_mv = f32_at(row + 2);
    figures->stretch = f32_at(row + 6);
    figures->fatigue = f32_at(row + 10);
    figures->mdf_hz = f32_at(row + 14);
    figures->voluntary_rms_mv = f32_at(row + 18);
    figures->fatigue_age_ms =
        feedback->ages ? u16_at(feedback->ages + 2 * (channel - feedback->first_channel)) : RTEMG_UNKNOWN_AGE;
    return true;
}
