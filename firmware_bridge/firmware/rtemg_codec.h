/* The device's end of the rtemg protocol, version 1 (docs/serial.md).
 *
 * C99 with no allocation, no globals and no I/O, for any byte order. `float` must be IEEE 754 single.
 */
#ifndef RTEMG_CODEC_H
#define RTEMG_CODEC_H

#include <stdbool.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

/* Longer frames from the host are skipped. The default holds Feedback for eight channels. */
#ifndef RTEMG_RECEIVE_BYTES
#define RTEMG_RECEIVE_BYTES 192
#endif

#define RTEMG_UNKNOWN_CURRENT UINT32_MAX
#define RTEMG_UNKNOWN_WIDTH UINT16_MAX
#define RTEMG_UNKNOWN_AGE UINT16_MAX
/* The flag of a pulse that was meant for another channel's muscle, which is no fault. */
#define RTEMG_OTHER_MUSCLE 64

typedef enum {
    RTEMG_QUERY = 0x10,
    RTEMG_FEEDBACK,
    RTEMG_ARM,
    RTEMG_STIMULATE,
    RTEMG_KEEP_ALIVE,
    RTEMG_STOP
} rtemg_request_type;

typedef enum {
    RTEMG_OK,
    RTEMG_NOT_ARMED,
    RTEMG_OUT_OF_RANGE,
    RTEMG_STALE,
    RTEMG_FAULT,
    RTEMG_UNSUPPORTED
} rtemg_result;

typedef enum {
    RTEMG_NO_FAULT,
    RTEMG_WATCHDOG,
    RTEMG_ELECTRODE,
    RTEMG_EMERGENCY_STOP,
    RTEMG_HARDWARE
} rtemg_fault;

typedef enum { RTEMG_INT16, RTEMG_INT32, RTEMG_FLOAT32 } rtemg_format;

typedef struct {
    uint8_t channel;
    uint32_t current_ua;
    uint16_t width_us;
    uint32_t rate_mhz;
} rtemg_train;

/* ---- Sending ---- */

typedef struct {
    const char *label;  /* UTF-8, at most 22 bytes */
    float mv_per_count; /* 0 if not calibrated */
    int32_t zero_count;
} rtemg_channel;

typedef struct {
    const char *name; /* UTF-8, at most 64 bytes */
    float sample_rate_hz;
    rtemg_format format;
    uint8_t channel_count; /* at most 128 */
    const rtemg_channel *channels;
} rtemg_description;

/* Frames leave through `put` a byte at a time, so sending needs no buffer. Set the first three fields. */
typedef struct {
    void (*put)(uint8_t byte);
    const rtemg_description *description;
    uint8_t boot; /* should differ from one start to the next */
    uint16_t crc;
} rtemg_sender;

/* `counter` is that of the next sample to be sent. False, with nothing sent, if a limit above is broken. */
bool rtemg_send_description(rtemg_sender *sender, uint32_t counter);
/* `values` holds `samples` rows of every channel in the description's format. False if none or too many. */
bool rtemg_send_samples(rtemg_sender *sender, uint32_t counter, const void *values, uint16_t samples);
/* The train's rate is not sent. */
void rtemg_send_sync(rtemg_sender *sender, uint32_t counter, const rtemg_train *train);
/* False if the text is too long for a frame. */
bool rtemg_send_message(rtemg_sender *sender, const char *text);
void rtemg_send_ack(rtemg_sender *sender, uint16_t sequence, rtemg_result result, uint16_t token);
void rtemg_send_status(rtemg_sender *sender, bool armed, rtemg_fault fault, uint16_t token,
                       const rtemg_train *train);

/* ---- Receiving ---- */

typedef struct {
    uint16_t flags; /* 0 if valid */
    float amplitude_mv, stretch, fatigue, mdf_hz, voluntary_rms_mv;
    uint16_t fatigue_age_ms; /* since the valid pulse behind `fatigue`, or RTEMG_UNKNOWN_AGE */
} rtemg_figures;

typedef struct {
    uint32_t sequence, sample;
    uint16_t age_ms;
    uint8_t first_channel, channel_count, figure_count;
    const uint8_t *rows; /* in the receiver, until its next byte; read with rtemg_feedback_figures */
    const uint8_t *ages; /* likewise; NULL if the host gave none */
    uint8_t train;       /* the series of stimuli that the pulse belongs to, as the host counts them */
    uint8_t output;      /* the stimulator's output that gave it, from 1; 0 if the host does not know */
} rtemg_feedback;

typedef struct {
    rtemg_request_type type;
    uint16_t sequence;           /* Arm, Stimulate, KeepAlive, Stop */
    uint16_t token, watchdog_ms; /* Arm */
    rtemg_train train;           /* Stimulate */
    rtemg_feedback feedback;     /* Feedback */
} rtemg_request;

/* Start with all zeros. */
typedef struct {
    uint8_t header[7], header_bytes;
    uint16_t length, body_bytes, crc;
    uint8_t payload[RTEMG_RECEIVE_BYTES];
    uint16_t bad_frames; /* with a sound header, but a wrong CRC or too short a payload */
    /* The last Ages frame, with room for as many channels as `payload` has. */
    uint8_t ages[7 + 2 * (RTEMG_RECEIVE_BYTES / 22)];
    uint16_t ages_bytes;
} rtemg_receiver;

/* Takes one byte. True if it completes a request, which is then in `request`. */
bool rtemg_receive(rtemg_receiver *receiver, uint8_t byte, rtemg_request *request);
/* Call it when the line has gone quiet, so that a frame that was cut off does not swallow the next. */
void rtemg_abandon_frame(rtemg_receiver *receiver);
/* The figures of an EMG channel, counted from 0. False if this frame does not hold that channel. */
bool rtemg_feedback_figures(const rtemg_feedback *feedback, uint8_t channel, rtemg_figures *figures);

#ifdef __cplusplus
}
#endif
#endif
