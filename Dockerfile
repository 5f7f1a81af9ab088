FROM python:3.12-slim
WORKDIR /app
COPY pyproject.toml README.md ./
COPY streamcit streamcit
RUN pip install --no-cache-dir . && useradd --create-home streamcit
# So that no new container compiles, whichever user it runs as.
RUN streamcit compile --shared
COPY examples examples
USER streamcit
CMD ["streamcit", "--help"]
