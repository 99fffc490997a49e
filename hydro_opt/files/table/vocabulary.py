"""The English for the words that head columns, or fill them, in other languages.

Words are listed in lower case and without accents. The languages are German, French, Spanish,
Portuguese, Italian, Dutch, the Nordic ones, Polish, Czech and Turkish.
"""

import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise

_OTHER_WORDS = {
    "start": "inicio anfang startzeit anfangszeit einschaltzeit einschalten einschaltung "
    "demarrage depart arranque comienzo partida inizio avvio accensione dalle vanaf starttijd "
    "begintijd starttid poczatek zacatek alku alkaa baslangic inicial iniziale",
    "end": "endzeit stopp stoppzeit ausschaltzeit ausschalten ausschaltung abschaltung jusqu "
    "fine parada paragem fim termino ate arresto spegnimento einde eind eindtijd stoptijd "
    "slut slutt sluttid stopptid koniec konec loppu paattyy bitis",
    "on": "ein marche encendido encendida encender encendio marcha liga ligar ligado ligada acceso "
    "accesa aan inschakelen wlacz wlaczenie wlaczona zapnuto paalla acik",
    "off": "aus arret arretee apagado apagada apagar paro desliga desligar desligado desligada "
    "spento spenta uit uitschakelen wylacz wylaczenie wylaczona vypnuto pois kapali",
    "duration": "dauer laufzeit duree duracion duracao durata duur looptijd varighet varighed",
    "time": "horario horaire horaires horarios orario orari zeiten zeitraum zeitfenster zeitpunkt "
    "temps tiempo tijd tijden tijdstip tid tidpunkt klockan klokken czas cas aika zaman",
    "hour": "uhr stunden heures horas uren timme timmar godzina godziny hodina tunti saat",
    "minutes": "minuten minutos minuti minuter minutter minuty",
    "seconds": "sekunden secondes segundos secondi seconden sekunder sekundy",
    "month": "monat monate mois mes meses mese mesi maand maanden manad maned miesiac kuukausi",
    "season": "jahreszeit saison temporada estacion stagione seizoen sasong sezon",
    "band": "tarifzeit tarifzone tarifstufe stufe plage poste tramo franja posto faixa fascia "
    "fasce strefa pasmo",
    "pump": "pumpen pompes bombas pompa pompe pumpe bomba pomp pompen cerpadlo pumppu aggregat",
    "valve": "ventil schieber vanne valvula valvola klep afsluiter zawor",
    "speed": "drehzahl vitesse velocidad velocidade rotacao velocita toerental snelheid varvtal "
    "hastighet hastighed predkosc obroty otacky nopeus hiz",
    "setting": "einstellung sollwert consigne reglage ajuste consigna impostazione instelling",
    "status": "zustand aktion etat statut estado accion acao situacao stato azione toestand stan",
    "unit": "einheit einheiten unite unites unidad unidades unidade unita eenheid enhet jednostka",
}
# One or both of these have other meanings too, so they head a start and an end only side by side.
_PAIRS = (
    *("od do", "de a", "de as", "da a", "das as", "dal al", "dalle alle", "desde a", "an aus"),
    *("pa av", "inicio final", "inicial final", "iniziale finale"),
)
_PLAIN_LETTERS = str.maketrans({"ł": "l", "ı": "i", "ø": "o"})  # noqa: RUF001
_ENGLISH = {word: english for english, others in _OTHER_WORDS.items() for word in others.split()}


@lru_cache(maxsize=4096)
def unaccented(text: str) -> str:
    """Write a text in lower case and without accents."""
    letters = unicodedata.normalize("NFKD", text.lower().translate(_PLAIN_LETTERS))
    return "".join(letter for letter in letters if not unicodedata.combining(letter))


def in_english(word: str) -> str:
    """Translate a word in lower case. One that is not listed stays as it is."""
    return _ENGLISH.get(unaccented(word), word)


def with_pairs_named(headings: Sequence[str]) -> tuple[str, ...]:
    """Add `start` and `end` to headings such as `Od` and `Do` that stand side by side."""
    named = list(headings)
    said = [set(re.findall(r"[a-z]+", unaccented(heading))) for heading in headings]
    for place, (one, other) in enumerate(pairwise(said)):
        if " ".join([*(one - other), *(other - one)]) in _PAIRS and one - other:
            named[place : place + 2] = f"{named[place]} (start)", f"{named[place + 1]} (end)"
    return tuple(named)
